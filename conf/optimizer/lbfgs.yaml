# Plain starts only.
name: lbfgs
temper: false

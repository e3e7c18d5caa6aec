# What fit() does by default.
name: lbfgs
weighting: whitened
restarts: 8
temper: true

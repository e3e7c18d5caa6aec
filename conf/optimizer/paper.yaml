# The paper's cost and its 30 plain starts.
name: lbfgs
weighting: paper
restarts: 30
temper: false

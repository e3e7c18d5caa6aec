# @package _global_
# The same for Experiment 2's cells.
defaults:
  - frontier
  - override /model: unknown_weights

experiment:
  name: frontier_unknown_weights
data:
  weights: random
L: ${range:2,51}
K: ${range:1,8}

# @package _global_
defaults:
  - known_weights

experiment:
  name: known_weights_quick
optimizer:
  restarts: 8
L: [8, 16, 25]
K: [1, 2, 3]

# @package _global_
defaults:
  - unknown_weights

experiment:
  name: unknown_weights_quick
optimizer:
  restarts: 8
L: [8, 16, 25]
K: [1, 2, 3]

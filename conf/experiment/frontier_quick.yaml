# @package _global_
defaults:
  - frontier

experiment:
  name: frontier_quick
L: [20, 36]
K: [2, 3, 6]

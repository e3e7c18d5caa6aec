# @package _global_
defaults:
  - noise

experiment:
  name: noise_quick
data:
  N: 5000
L: [20]
sigma: [0.1, 1.0]
repeat: [0, 1]

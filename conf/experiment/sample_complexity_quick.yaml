# @package _global_
defaults:
  - sample_complexity

experiment:
  name: sample_complexity_quick
L: [8]
sigma: [1.0, 2.0]
N: [300, 100000]
repeat: [0]

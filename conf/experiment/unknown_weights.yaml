# @package _global_
# The paper's Experiment 2: exact moments, random weights that are estimated.
defaults:
  - override /model: unknown_weights
  - override /optimizer: paper

experiment:
  name: unknown_weights
data:
  weights: random
L: ${range:2,51}
K: ${range:1,8}

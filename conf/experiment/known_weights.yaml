# @package _global_
# The paper's Experiment 1: exact moments, known uniform weights.
defaults:
  - override /optimizer: paper

experiment:
  name: known_weights
L: ${range:2,101}
K: ${range:1,11}

# @package _global_
# The paper's Experiment 3: moments and EM from a random start, and our two ways to refine.
defaults:
  - override /data: sampled
  - override /model: unknown_weights

experiment:
  name: noise
  methods: [moments, one_pass, refined, em]
  em_passes: 60
data:
  N: 1000000
L: [50]
K: [2]
sigma: [0.1, 0.1585, 0.2512, 0.3981, 0.631, 1.0, 1.585, 2.512, 3.981, 6.31, 10.0]
repeat: ${range:0,6}

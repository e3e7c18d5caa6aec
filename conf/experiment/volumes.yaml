# @package _global_
# Smooth random volumes from their noisy projections, over K and the signal-to-noise ratio.
defaults:
  - override /data: sampled
  - override /model: blind

experiment:
  name: volumes
  methods: [em]  # Or [em, moments].
data:
  kind: volumes
  N: 6000
L: [33]
K: [1, 2, 3]
snr: [0.03, 0.1, 0.3, 1.0]
repeat: ${range:0,3}

# @package _global_
# Class averages of smooth random images under rotation, over K and the signal-to-noise ratio.
defaults:
  - override /data: sampled
  - override /model: blind

experiment:
  name: images
data:
  kind: images
  N: 20000
L: [33]
K: [1, 2, 4, 8]
snr: [0.01, 0.03, 0.1, 0.3, 1.0]
repeat: ${range:0,3}

# @package _global_
defaults:
  - images

experiment:
  name: images_quick
data:
  N: 2000
L: [20]
K: [1, 2]
snr: [1.0, 3.0]
repeat: [0]

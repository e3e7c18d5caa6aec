# @package _global_
defaults:
  - volumes

experiment:
  name: volumes_quick
data:
  N: 1000
L: [20]
K: [1, 2]
snr: [1.0]
repeat: [0]

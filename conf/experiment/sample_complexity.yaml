# @package _global_
# The observations that one signal needs, against sigma. Run it with action=none,uneven_shifts.
defaults:
  - override /data: sampled

experiment:
  name: sample_complexity
L: [15]
K: [1]
sigma: [4.0, 5.0, 6.3, 8.0]
N: [16000, 64000, 256000, 1024000, 4096000, 16384000]
repeat: ${range:0,40}

# @package _global_
# A random distribution of shifts, which the fit learns from two moments.
action:
  _target_: torchmra.actions.Shifts
  learn_distribution: true
data:
  distribution: random
model:
  order: 2

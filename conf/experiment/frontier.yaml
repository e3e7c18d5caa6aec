# @package _global_
# Experiment 1's cells within the bound on K, by the default solver in at most 10 s each.
experiment:
  name: frontier
  within_bound: true
optimizer:
  max_seconds: 9.0  # finishing the best start may take one second more
L: ${range:2,101}
K: ${range:1,18}

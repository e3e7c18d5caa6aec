# @package _global_
# Exact moments under shifts and reversals, for every K that they could determine.
defaults:
  - override /action: dihedral

experiment:
  name: frontier_dihedral
  within_bound: true
L: ${range:4,41,2}
K: ${range:1,7}

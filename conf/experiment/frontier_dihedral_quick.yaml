# @package _global_
defaults:
  - frontier_dihedral

experiment:
  name: frontier_dihedral_quick
L: [12, 20]

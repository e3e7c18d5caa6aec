# @package _global_
# A grid of one's own, given on the command line.
experiment:
  name: custom

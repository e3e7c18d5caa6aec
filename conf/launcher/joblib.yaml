# @package _global_
# Processes on this machine: as many as its cores allow at `threads` each.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: ${worker_count:${threads}}
    batch_size: 1

# @package _global_
# The cluster launcher, tried out on this machine. It starts all its jobs at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: ${threads}
    mem_gb: 4
    timeout_min: 240

shards: ${worker_count:${threads}}

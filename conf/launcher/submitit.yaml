# @package _global_
# A Slurm job array. Set the partition and so on under hydra.launcher.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: ${threads}
    mem_gb: 4
    timeout_min: 240

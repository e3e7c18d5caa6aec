# @package _global_
# A Slurm job array. Set the partition and so on under hydra.launcher.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: ${threads}
    mem_gb: 4
    timeout_min: 240
    # A job that times out is requeued this often, and goes on from the cell that it was in.
    max_num_timeout: 20

# The keys and their types are those of torchmra/sweep/_config.py.
defaults:
  - schema
  - _self_
  - data: exact
  - model: known_weights
  - optimizer: default
  - action: none
  - experiment: custom
  - launcher: basic

out: sweeps/${experiment.name}

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${out}
    subdir: .hydra
  sweeper:
    params:
      # Hydra spends a tenth of a second on a job, so a job is a share of the grid, not one cell.
      shard: range(${shard_count:})
  output_subdir: null
  job:
    name: sweep
    chdir: false
  help:
    app_name: torchmra sweep

# @package _global_
# The number of subsets.
monitor_every: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: bqnpm_i,bqnpm_ii
      optimizer.n_subsets: 1,4,6,12

# @package _global_
# The scale of the SR1 estimate's diagonal.
monitor_every: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: bqnpm_i,bqnpm_ii
      optimizer.gamma: 0.5,0.8,0.9,1.0

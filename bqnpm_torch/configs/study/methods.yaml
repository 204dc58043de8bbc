# @package _global_
# The paper's five methods.
monitor_every: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: aspm,bqnpm_i,bqnpm_ii,sqnpm,fbqnpm

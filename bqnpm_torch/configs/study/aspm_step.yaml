# @package _global_
# ASPM at longer steps than the paper's.
monitor_every: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: aspm
      optimizer.lr: 1,4,8,16,32

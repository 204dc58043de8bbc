# @package _global_
# The SR1 step as printed, against its inverse form.
monitor_every: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: bqnpm_i
      optimizer.sr1: inverse,printed

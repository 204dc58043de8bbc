# @package _global_
# The convergence measures, on samples that scatter more and more.
monitor_every: 10
diagnostics: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: bqnpm_i,bqnpm_ii
      data.peak_index: 1.41,1.42,1.43,1.44,1.45,1.46,1.47,1.48,1.49,1.50,1.51,1.52,1.53

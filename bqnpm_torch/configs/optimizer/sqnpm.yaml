# @package _global_
defaults:
  - _paper
  - _self_

optimizer:
  _target_: bqnpm_torch.SQNPM
  strategy: II
  gamma: 0.8

# @package _global_
defaults:
  - _paper
  - _self_

optimizer:
  _target_: bqnpm_torch.ASPM
  strategy: I

# @package _global_
defaults:
  - _paper
  - _self_

optimizer:
  _target_: bqnpm_torch.BQNPM.paper
  strategy: I
  sr1: inverse
  gamma: 0.8
  tol: 0.0

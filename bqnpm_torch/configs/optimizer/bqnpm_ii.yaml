# @package _global_
defaults:
  - bqnpm_i
  - _self_

optimizer:
  strategy: II

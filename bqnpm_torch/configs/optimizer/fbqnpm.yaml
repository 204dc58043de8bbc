# @package _global_
defaults:
  - bqnpm_i
  - _self_

optimizer:
  n_subsets: 1

# @package _global_
# The convex case: a weak sample, simulated and reconstructed with the linear model.
defaults:
  - override /model: born

data:
  peak_index: 1.363
  model: born

# @package _global_
# The linear model on data with multiple scattering, which it cannot explain.
defaults:
  - override /model: born

data:
  peak_index: 1.43

# @package _global_
# What all of the paper's methods share. It must not follow changes in the default.
optimizer:
  n_subsets: 4
  lr: 1.0
  alpha: ${paper.alpha}
  prox_tol: 1e-6
  prox_max_iter: 200
  seed: 0
model:
  tol: 1e-3
  final_tol: 1e-3
  samples_per_wavelength: null
max_iterations: ${paper.iterations}

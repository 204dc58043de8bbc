# @package _global_
# A small version of ls_strong, with noise.
data:
  shape: [48, 48, 48]
  voxel_size_m: 66e-9
  n_views: 30
  image_size: 96
  noise: 0.05
max_passes: 20

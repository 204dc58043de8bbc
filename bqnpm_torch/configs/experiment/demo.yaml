# @package _global_
# A small version of ls_strong, with noise.
data:
  shape: [40, 40, 40]
  voxel_size_m: 80e-9
  n_views: 20
  image_size: 80
  noise: 0.05

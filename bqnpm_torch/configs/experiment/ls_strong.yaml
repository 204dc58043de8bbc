# @package _global_
# The paper's strongly scattering sample: 64³ voxels, 60 views.
data:
  peak_index: 1.43

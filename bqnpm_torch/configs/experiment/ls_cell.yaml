# @package _global_
# A SIMULATED yeast cell in the geometry of the paper's measured one, whose data are not public.
data:
  phantom: cell
  shape: [96, 96, 96]
  voxel_size_m: 99e-9
  wavelength_m: 532e-9
  medium_index: 1.338
  peak_index: 1.41
  half_angle_deg: 35.0
  image_size: 150
  noise: 0.05
smoothing: 2.0
paper:
  alpha: 0.01
  iterations: 60

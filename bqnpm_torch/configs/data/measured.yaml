kind: measured
path: null

# The arguments of bqnpm_torch.data.read_fields. A value here overrides the file's.
wavelength_m: null
pixel_size_m: null
medium_index: null
rotation_rad: null
rotation_deg: null
illumination: null
led_positions_m: null
led_height_m: null
tilt_rad: null
tilt_deg: null
focus_m: null
na: null
phase_only: null
variables: null
content: null
amplitude_path: null
background_path: null
background_amplitude_path: null
mask_path: null
phase_scale_rad: null
normal_view: null
conjugate: false
view_axis: null
view_step: 1
crop_px: null
binning: 1

# The arguments of bqnpm_torch.recon.measured_problem.
shape: null  # Voxels along z, y, x; by default as wide as the images.
voxel_size_m: null  # By default the pixel size.
refine_focus: true
min_index: null  # By default the medium's.
final_passes: null  # Of the last stage; by default fewer on large volumes.

defaults:
  - override /model@_global_.model: auto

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
dark: null
dark_path: null
saturation: null  # By default where the counts pile up.
gamma: null
mosaic: null  # By default as the frames show.
normal_view: null
conjugate: null
view_axis: null
time: null
position: null
view_step: 1
crop_px: null
crop_centre_px: null
binning: 1

# The arguments of bqnpm_torch.recon.measured_problem.
shape: null  # Voxels along z, y, x; by default as wide as the images.
voxel_size_m: null  # By default the pixel size.
refine_focus: true
min_index: null  # By default the medium's.
final_passes: null  # By default until the volume settles.
depth_m: null  # Along z, in place of shape.
spacing_m: null  # The slices' thickness, for intensities.
z_range_m: auto  # [lowest, highest] z of the sample, either null; auto looks for a coverslip.
reweight: null  # Let total variation spare strong edges; by default for scanned 3D fields and LEDs.
calibrate: true
absorption: auto  # Or true, or false.
axis_offset_px: null  # From the images' centre, if you know it.
rotation_axis: "y"  # Or x.
angle_scale: 1.0  # A factor on the angles: -1 reverses them.

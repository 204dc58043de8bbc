# The attributes of bqnpm_torch.data.Simulation.
kind: simulated
phantom: shepp_logan
shape: [64, 64, 64]
voxel_size_m: 50e-9
wavelength_m: 406e-9
medium_index: 1.333
peak_index: 1.43
n_views: 60
half_angle_deg: 42.0
na: null
image_size: 128
model: lippmann_schwinger
refinement: 1.0
noise: 0.0
seed: 0

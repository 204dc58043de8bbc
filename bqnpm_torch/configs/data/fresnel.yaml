kind: fresnel
path: null
width_m: 0.15
voxels: null
max_frequency_hz: null

name: lippmann_schwinger
tol: 1e-2
max_iter: 500
samples_per_wavelength: 3.7

name: lippmann_schwinger
tol: 1e-2
final_tol: 1e-3  # From the last stage's third pass on.
max_iter: 500
samples_per_wavelength: 3.7

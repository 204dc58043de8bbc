"""FFT, NUFFT and Krylov plumbing."""

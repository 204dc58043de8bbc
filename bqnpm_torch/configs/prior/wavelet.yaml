_target_: bqnpm_torch.Wavelet
weight: null  # By default it follows from the data.
order: 2
levels: null

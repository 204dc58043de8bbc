_target_: bqnpm_torch.TotalVariation
weight: null  # By default it follows from the data.
isotropic: true
spacing: null

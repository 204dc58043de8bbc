_target_: bqnpm_torch.HessianSchatten
weight: null  # By default it follows from the data.
p: 1
spacing: null

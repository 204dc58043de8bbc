_target_: bqnpm_torch.L1
weight: null  # By default it follows from the data.

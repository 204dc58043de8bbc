defaults:
  - _self_
  - model: lippmann_schwinger
  - data: simulated
  - prior: tv
  - optimizer: bqnpm
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

loss: null  # field, phase or amplitude; by default it follows from the data.
smoothing: 1.0  # A factor on the prior's weight; auto chooses it by withheld views.
holdout: 0.0  # The share of the views, or a list of them, to leave out and predict.
refractive_increment: 0.19  # In mL/g, for the dry mass.
max_passes: 100  # Over the views, per stage.
max_iterations: null  # Per stage, in place of max_passes.
device: auto
dtype: float32
resume: null  # The folder of a run to go on with.
start: null  # The folder of an earlier result, whose volume and calibration begin this run.
checkpoint_seconds: 60
monitor_every: null  # Iterations between full costs; by default within a quarter of the time.
diagnostics: false  # Record the paper's convergence measures too.
progress: true

# What the paper's optimizers use on this experiment.
paper:
  alpha: 0.05
  iterations: 100

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S_%f}
  # Hydra would write here before the folder is known to be free. The run saves config.yaml.
  output_subdir: null
  job:
    chdir: false
  help:
    app_name: bqnpm-reconstruct
    header: "Reconstruct a refractive index, e.g. ${hydra.help.app_name} +experiment=demo\n"

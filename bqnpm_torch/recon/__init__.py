"""Reconstruction: from fields to a volume and its files."""

import functools

from bqnpm_torch import _moved
from bqnpm_torch.losses._misfit import Misfit
from bqnpm_torch.recon.api import reconstruct
from bqnpm_torch.recon.loop import solve
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.recon.microwave import antenna_problem
from bqnpm_torch.recon.options import RunOptions, Step
from bqnpm_torch.recon.problem import Problem, Stage
from bqnpm_torch.recon.settings import ModelSettings, Settings
from bqnpm_torch.recon.simulated import simulated_problem
from bqnpm_torch.run._quality import contrast_error, snr_db
from bqnpm_torch.run._result import Result, read_result

__all__ = [
    "Misfit",
    "ModelSettings",
    "Problem",
    "Result",
    "RunOptions",
    "Settings",
    "Stage",
    "Step",
    "antenna_problem",
    "contrast_error",
    "measured_problem",
    "read_result",
    "reconstruct",
    "simulated_problem",
    "snr_db",
    "solve",
]

__getattr__ = functools.partial(_moved.attribute, __name__)

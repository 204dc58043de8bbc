"""Reconstruction: from fields to a volume and its files."""

from bqnpm_torch.recon.api import reconstruct
from bqnpm_torch.recon.loop import solve
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.recon.microwave import antenna_problem
from bqnpm_torch.recon.misfit import Misfit
from bqnpm_torch.recon.options import RunOptions, Step
from bqnpm_torch.recon.problem import Problem, Stage
from bqnpm_torch.recon.quality import contrast_error, snr_db
from bqnpm_torch.recon.result import Result, read_result
from bqnpm_torch.recon.settings import ModelSettings, Settings
from bqnpm_torch.recon.simulated import simulated_problem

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

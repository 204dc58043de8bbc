"""Where the code differs by device."""

import os

import torch

from bqnpm_torch.errors import InputError


def is_accelerator(device: torch.device) -> bool:
    """Whether to fuse kernels and spare reads. ``BQNPM_GPU_PATH=1`` tests that on a CPU."""
    return device.type != "cpu" or os.environ.get("BQNPM_GPU_PATH") == "1"


def check_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise InputError("Apple's mps device lacks float64, which the step needs; use the CPU")

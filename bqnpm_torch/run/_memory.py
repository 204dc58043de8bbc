"""How much memory a problem needs, and how many subsets it can afford."""

import math

import torch

from bqnpm_torch._device import GPU_BATCH_VOXELS
from bqnpm_torch._memory import free_bytes
from bqnpm_torch.errors import InputError

_MOST_SUBSETS = 64
_FEWEST_SUBSETS = 6
# With fewer voxels than this in a subset, a step is mostly Python's overhead.
_SMALLEST_BATCH = 1 << 14
# For the optimizer's three volumes per subset. It is fixed, so results do not vary by machine.
_SUBSET_BUDGET = 768 << 20
# Real volumes at the peak of a gradient and a prox.
_VOLUMES = {"lippmann_schwinger": 100, "multislice": 50, "auto": 50, "born": 60, "rytov": 60}
# Those of each further view in a batch, which only a GPU makes large.
_PER_VIEW = {"lippmann_schwinger": 47, "multislice": 6, "auto": 6, "born": 0, "rytov": 0}
# Thick slices and their few subsets keep this share of what grows with the views.
_THICK = 0.2


def default_subsets(shape: tuple[int, ...], n_views: int) -> int:
    """Return as many subsets as there are views, unless the grid is very large or small."""
    voxels = math.prod(shape)
    affordable = min(_SUBSET_BUDGET // (12 * voxels), n_views * voxels // _SMALLEST_BATCH)
    most = min(_MOST_SUBSETS, max(_FEWEST_SUBSETS, affordable))
    return math.ceil(n_views / math.ceil(n_views / most))


def needed_bytes(
    shape: tuple[int, ...],
    n_subsets: int,
    data_bytes: int,
    model: str,
    dtype: torch.dtype,
    device: torch.device,
    n_views: int,
    thick: bool,
) -> float:
    """Estimate a run's peak in the device's memory. ``thick`` says that its slices are."""
    thick = thick and model != "lippmann_schwinger"
    model, voxels = model if model in _VOLUMES else "lippmann_schwinger", math.prod(shape)
    if device.type == "cpu":
        growing, data = 4 * n_subsets, data_bytes
    else:  # The host keeps the checkpoint's copy of the subsets, and the images as they were read.
        batch = min(n_views, max(1, GPU_BATCH_VOXELS // voxels))
        growing, data = 3 * n_subsets + _PER_VIEW[model] * (batch - 1), data_bytes // 4
    return (_VOLUMES[model] + growing * (_THICK if thick else 1)) * voxels * dtype.itemsize + data


def free_on(device: torch.device) -> float:
    # torch 2.4 refuses a bare "cuda".
    return torch.cuda.mem_get_info(device.index)[0] if device.type == "cuda" else free_bytes()


def check_memory(needed: float, device: torch.device, grid: str, model: str) -> None:
    """Refuse a ``grid``, given in words, that cannot fit, before anything large is made."""
    if needed > (free := free_on(device)):
        linear = ", model=rytov" * (model == "lippmann_schwinger")
        raise InputError(
            f"a grid of {grid} needs about {needed / 1e9:.1f} GB of memory, and "
            f"{max(free, 0) / 1e9:.1f} GB are free; use a smaller grid (data.binning, "
            f"data.crop_px, data.shape){linear} or a lower n_subsets"
        )

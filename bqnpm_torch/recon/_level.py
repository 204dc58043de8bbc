"""The grids that a volume is solved on, and the way from one to another."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.physics import Camera, Grid, MultiSlice, ScatteringModel
from bqnpm_torch.physics._beam_propagation import BeamPropagation, period_in_voxels
from bqnpm_torch.physics._numerics.tensors import along

# Of the Lanczos kernel. Linear interpolation would halve a level's finest detail.
_LOBES = 3


@dataclass(frozen=True)
class Level:
    """A grid whose centre lies ``centre_m`` along z from that of the result.

    Attributes:
        period: Of the camera's images, in pixels; by default a safe one.
    """

    grid: Grid
    centre_m: float = 0.0
    period: tuple[int, ...] | None = None

    @property
    def z_range_m(self) -> tuple[float, float]:
        half = self.grid.shape[0] * self.grid.spacing_m[0] / 2
        return self.centre_m - half, self.centre_m + half

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The steps for a total variation that counts each slice by its thickness."""
        aspect = self.grid.aspect
        return None if aspect == 1 else (1.0, *[1 / aspect] * (self.grid.ndim - 1))

    def slices(self, start: int, stop: int) -> Self:
        """Return the level of some of these slices."""
        grid = self.grid
        centre_m = self.centre_m + (start + stop - grid.shape[0]) / 2 * grid.spacing_m[0]
        thinner = Grid((stop - start, *grid.shape[1:]), grid.voxel_size_m, grid.aspect)
        return type(self)(thinner, centre_m, self.period)

    def saved(self) -> list[Any]:
        """Return what a checkpoint can hold."""
        grid = self.grid
        sizes = map(float, (grid.voxel_size_m, grid.aspect, self.centre_m))
        return [grid.shape, *sizes, self.period]

    @classmethod
    def restored(cls, saved: list[Any]) -> Self:
        return cls(Grid(*saved[:3]), *saved[3:])


def multislice(camera: Camera, level: Level) -> ScatteringModel:
    """Return the quickest multi-slice model that the level allows."""
    periodic = level.period is not None and period_in_voxels(camera)
    return BeamPropagation(camera) if periodic else MultiSlice(camera)


def resample(x: Tensor, old: Level, new: Level) -> Tensor:
    """Return the potential of the same index on another level. Beyond the old one is the medium."""
    axes = zip(old.grid.shape, new.grid.shape, old.grid.spacing_m, new.grid.spacing_m, strict=True)
    for axis, (before, after, step_m, new_step_m) in enumerate(axes):
        ratio, moved = new_step_m / step_m, (new.centre_m - old.centre_m) / step_m * (axis == 0)
        first = (before - 1) / 2 + moved - (after - 1) / 2 * ratio
        if math.isclose(ratio, 1) and abs(first - round(first)) < 1e-6:
            x = _shifted(x, axis, round(first), after)
        else:
            matrix = _interpolation(first + ratio * np.arange(after), ratio, before)
            x = along(torch.tensor(matrix).to(x.device, x.dtype.to_real()), x[None], axis + 1)[0]
    scale = (new.grid.voxel_size_m / old.grid.voxel_size_m) ** 2
    return (x if scale == 1 else x * scale).contiguous()


def _shifted(x: Tensor, axis: int, first: int, count: int) -> Tensor:
    """Return ``count`` planes from ``first`` on."""
    start, stop = max(first, 0), min(first + count, x.shape[axis])
    if stop - start == count:
        return x.narrow(axis, start, count)
    shifted = x.new_zeros(*x.shape[:axis], count, *x.shape[axis + 1 :])
    if start < stop:
        shifted.narrow(axis, start - first, stop - start).copy_(x.narrow(axis, start, stop - start))
    return shifted


def _interpolation(places: np.ndarray, width: float, count: int) -> np.ndarray:
    """Return the weights on ``count`` voxels, for voxels of this ``width`` at those ``places``."""
    offsets = (places.clip(0, count - 1)[:, None] - np.arange(count)) / max(width, 1)
    kernel, near = np.zeros_like(offsets), np.abs(offsets) < _LOBES
    kernel[near] = np.sinc(offsets[near]) * np.sinc(offsets[near] / _LOBES)
    # The old faces stay sharp, as one may be a coverslip.
    inside = ((count / 2 - np.abs(places - (count - 1) / 2)) / width + 0.5).clip(0, 1)
    return kernel * (inside / kernel.sum(1))[:, None]

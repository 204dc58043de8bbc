"""The slices that suit images under an LED array, and the margin that they are solved with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._leds import rim_of
from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.losses._rim import RINGING, RimWindow
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Grid, ScannedIllumination
from bqnpm_torch.physics._numerics.tensors import along, fast_size
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.recon.settings import Settings

# Slices per period of the fastest axial variation that the pupil passes.
_SLICES_PER_PERIOD = 4
# Without a stated depth: no more thick slices than this.
_DEFAULT_SLICES = 32
# Voxels per wavelength in the medium: what Lippmann-Schwinger needs, and what is ample.
_FEWEST_SAMPLES, _AMPLE_SAMPLES = 3.0, 8.0
# The margin on each side, in widths of the frame.
_WIDEST_MARGIN = 0.25
_LEAST_PERIOD = 1.5
# The share of its width that a period may lose, to get a size on which FFTs are quick.
_TRIM = 0.06
# Of the Lanczos kernel that interpolates between grids.
_LOBES = 6


@dataclass(frozen=True)
class Slices:
    """A grid to solve on, whose central ``shape`` is the result.

    Oblique light crosses the sample beside the frame before it reaches the camera. The margin
    takes what it met there, which would otherwise be put inside.

    Attributes:
        period: Of the camera's images, in pixels.
    """

    grid: Grid
    shape: tuple[int, ...]
    period: tuple[int, ...]

    def coarse(self, stack: FieldStack) -> Self:
        """Return slices of about the same extent that resolve only what an axial beam shows."""
        grid, pixel_m = self.grid, stack.pixel_size_m
        finest_m = max(grid.voxel_size_m, stack.wavelength_m / (2 * _aperture(stack)))
        # Voxels must fill the period along both axes, so their count is a share of the pixels'.
        common = math.gcd(*self.period)
        voxel_m = common * pixel_m / fast_size(math.ceil((1 - _TRIM) * common * pixel_m / finest_m))
        depth_m = grid.shape[0] * grid.spacing_m[0]
        layers = min(grid.shape[0], math.ceil(depth_m / _spacing_m(stack) - 1e-6))
        if voxel_m < 1.2 * grid.voxel_size_m or voxel_m > 1.5 * finest_m:
            return self
        solved, shown = (
            (layers, *(max(1, math.floor(n * grid.voxel_size_m / voxel_m + 1e-6)) for n in s[1:]))
            for s in (grid.shape, self.shape)
        )
        return type(self)(Grid(solved, voxel_m, depth_m / layers / voxel_m), shown, self.period)

    def window(self, stack: FieldStack, directions: np.ndarray, settings: Settings) -> Window:
        """Return the frame on a camera whose beams have these ``directions``."""
        na = _aperture(stack)
        wider = na + RINGING * stack.wavelength_m / (min(self.period) * stack.pixel_size_m)
        resolved = 2 * wider * stack.pixel_size_m < stack.wavelength_m
        camera = ScannedIllumination(
            self.grid,
            directions,
            wavelength_m=stack.wavelength_m,
            medium_index=stack.medium_index,
            image_shape=self.period,
            pixel_size_m=stack.pixel_size_m,
            na=wider if resolved else na,
            dtype=settings.dtype,
        ).to(settings.device)
        frame = camera, stack.field.shape[1:], stack.focus_m
        return RimWindow(*frame, na=na) if resolved else Window(*frame)


def resampled(x: Tensor, old: Slices, new: Slices) -> Tensor:
    """Return the potential of the same index on another grid.

    The images show the coarse voxels' finest detail, which linear interpolation would halve.
    """
    for axis, steps in enumerate(zip(old.grid.spacing_m, new.grid.spacing_m, strict=True)):
        m, n = old.grid.shape[axis], new.grid.shape[axis]
        place = (np.arange(n) - (n - 1) / 2) * (steps[1] / steps[0]) + (m - 1) / 2
        offset = place.clip(0, m - 1)[:, None] - np.arange(m)
        kernel = np.sinc(offset) * np.sinc(offset / _LOBES) * (np.abs(offset) < _LOBES)
        x = along(torch.tensor(kernel / kernel.sum(1, keepdims=True)).to(x.real), x, axis)
    return x * (new.grid.voxel_size_m / old.grid.voxel_size_m) ** 2


def plan_slices(
    stack: FieldStack,
    cubes: bool,
    shape: Sequence[int] | None,
    voxel_size_m: float | None,
    depth_m: float | None,
    spacing_m: float | None,
) -> Slices:
    """Fill in what is not given. ``cubes`` is for the Lippmann-Schwinger model."""
    given = {"voxel_size_m": voxel_size_m, "depth_m": depth_m, "spacing_m": spacing_m}
    check_positive(**{name: value for name, value in given.items() if value is not None})
    pixels, pixel_m = stack.field.shape[1:], stack.pixel_size_m
    voxel_m = voxel_size_m or _voxel_size_m(stack, cubes)
    frame = [math.ceil(n * pixel_m / voxel_m - 1e-6) for n in pixels]
    if shape is not None:
        _check_shape(shape, stack.field.ndim)
        if depth_m and spacing_m and abs(shape[0] * spacing_m - depth_m) > spacing_m:
            raise InputError(f"{shape[0]} slices of spacing_m do not make depth_m; give only two")
        spacing_m = spacing_m or (depth_m and depth_m / shape[0])
    if not spacing_m:
        spacing_m = voxel_m if cubes or _spacing_m(stack) < 2 * voxel_m else _spacing_m(stack)
    aspect = 1.0 if math.isclose(spacing_m, voxel_m) else spacing_m / voxel_m
    if cubes and aspect != 1:
        raise InputError("Lippmann-Schwinger needs cubic voxels; unset spacing_m, or the model")
    if shape is None:
        deepest_m = math.inf if aspect == 1 else _DEFAULT_SLICES * _spacing_m(stack)
        depth_m = depth_m or min(min(pixels) * pixel_m, deepest_m)
        shape = (math.ceil(depth_m / spacing_m - 1e-3), *frame)
    if shape[0] * spacing_m > 100 * max(pixels) * pixel_m:
        raise InputError(f"a depth of {shape[0] * spacing_m:.3g} m dwarfs the frame; use metres")

    sine = _aperture(stack) / stack.medium_index
    reach_m = (abs(stack.focus_m) + shape[0] * spacing_m / 2) * sine / math.sqrt(1 - sine**2)
    solved, period = [], []
    for n, whole, count in zip(shape[1:], frame, pixels, strict=True):
        margin = math.ceil(min(reach_m / voxel_m, _WIDEST_MARGIN * whole))
        wanted = n if n < whole else n + 2 * max(0, margin - (n - whole) // 2)
        clear = min(count + 2 * reach_m / pixel_m, _LEAST_PERIOD * count)
        width = (1 - _TRIM) * max(wanted * voxel_m / pixel_m, clear)
        size = fast_size(math.ceil(max(width, (n + 2) * voxel_m / pixel_m, count + 2)))
        size += (size - count) % 2  # Both must have the same centre.
        solved.append(min(wanted, n + 2 * math.floor((size * pixel_m / voxel_m - n) / 2 + 1e-6)))
        period.append(size)
    return Slices(Grid((shape[0], *solved), voxel_m, aspect), tuple(shape), tuple(period))


def _check_shape(shape: object, ndim: int) -> None:
    counts = isinstance(shape, Sequence) and all(
        isinstance(n, Integral) and int(n) > 0 for n in shape
    )
    if not (counts and np.size(shape) == ndim):  # type: ignore[arg-type]
        axes = "z, y, x" if ndim == 3 else "z, x"
        raise InputError(f"shape must be the voxel counts along {axes}, got {shape!r}")


def _aperture(stack: FieldStack) -> float:
    return rim_of(stack) * stack.medium_index


def _spacing_m(stack: FieldStack) -> float:
    cosine = math.sqrt(1 - (_aperture(stack) / stack.medium_index) ** 2)
    return stack.wavelength_m / stack.medium_index / (1 - cosine) / _SLICES_PER_PERIOD


def _voxel_size_m(stack: FieldStack, cubes: bool) -> float:
    samples = stack.wavelength_m / stack.medium_index / stack.pixel_size_m
    if cubes and samples < _FEWEST_SAMPLES:
        return stack.pixel_size_m / math.ceil(_FEWEST_SAMPLES / samples)
    return stack.pixel_size_m * max(1, math.floor(samples / _AMPLE_SAMPLES))

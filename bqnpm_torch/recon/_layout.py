"""The grid and the camera that suit a stack of fields."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from scipy.fft import next_fast_len

from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Camera, Grid, RotatingSample, ScannedIllumination
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.recon.settings import Settings

# Voxels per wavelength in the medium: what multiple scattering needs, and what is ample.
_FEWEST_SAMPLES, _AMPLE_SAMPLES = 3.0, 8.0
# The model's periodic image, in widths of the measured one or of the volume.
_LEAST_PERIOD, _MOST_PERIOD = 1.4, 3.0


def plan_grid(
    stack: FieldStack, model: str, shape: Sequence[int] | None, voxel_size_m: float | None
) -> Grid:
    """Fill in what is not given: voxels that line up with the pixels, across the whole image."""
    if voxel_size_m is None:
        voxel_size_m = _voxel_size_m(stack, model)
    check_positive(voxel_size_m=voxel_size_m)
    samples = stack.wavelength_m / stack.medium_index / voxel_size_m
    if model == "lippmann_schwinger" and samples <= 2:
        raise InputError(
            f"voxel_size_m={voxel_size_m:g} is too coarse for the wavelength: Lippmann-Schwinger "
            f"needs more than 2 voxels per wavelength in the medium, and has {samples:.3g}"
        )
    if shape is None:
        across = [math.ceil(n * stack.pixel_size_m / voxel_size_m - 1e-6) for n in _pixels(stack)]
        shape = (min(across) if stack.rotation_rad is None else across[-1], *across)
    elif not (
        isinstance(shape, Sequence)
        and len(shape) == stack.field.ndim
        and all(isinstance(n, Integral) and n > 0 for n in shape)
    ):
        axes = "z, y, x" if stack.field.ndim == 3 else "z, x"
        raise InputError(f"shape must be the voxel counts along {axes}, got {shape!r}")
    return Grid(tuple(shape), voxel_size_m)


def padded_shape(stack: FieldStack, grid: Grid) -> tuple[int, ...]:
    """Return a period so long that light which misses the camera does not wrap round onto it."""
    sizes = []
    for pixels, voxels in zip(_pixels(stack), grid.shape[1:], strict=True):
        width = max(pixels, voxels * grid.voxel_size_m / stack.pixel_size_m)
        spread = 2 * abs(stack.focus_m) / stack.pixel_size_m
        size = next_fast_len(math.ceil(min(_LEAST_PERIOD * width + spread, _MOST_PERIOD * width)))
        while (size - pixels) % 2:  # Both must have the same centre.
            size = next_fast_len(size + 1)
        sizes.append(size)
    return tuple(sizes)


def make_camera(
    stack: FieldStack, grid: Grid, image_shape: tuple[int, ...], settings: Settings
) -> Camera:
    optics: dict[str, Any] = {
        "wavelength_m": stack.wavelength_m,
        "medium_index": stack.medium_index,
        "image_shape": image_shape,
        "pixel_size_m": stack.pixel_size_m,
        "na": stack.na,
        "dtype": settings.dtype,
    }
    if stack.rotation_rad is not None:
        camera = RotatingSample(grid, stack.rotation_rad, tilt_rad=stack.tilt_rad, **optics)
        return camera.to(settings.device)
    assert stack.illumination is not None
    return ScannedIllumination(grid, stack.illumination, **optics).to(settings.device)


def _voxel_size_m(stack: FieldStack, model: str) -> float:
    samples = stack.wavelength_m / stack.medium_index / stack.pixel_size_m
    if model == "lippmann_schwinger" and samples < _FEWEST_SAMPLES:
        return stack.pixel_size_m / math.ceil(_FEWEST_SAMPLES / samples)
    return stack.pixel_size_m * max(1, math.floor(samples / _AMPLE_SAMPLES))


def _pixels(stack: FieldStack) -> tuple[int, ...]:
    return stack.field.shape[1:]

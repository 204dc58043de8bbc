"""The grid that suits a stack of fields."""

import math
from collections.abc import Sequence
from numbers import Integral

from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Grid
from bqnpm_torch.physics.grid import check_positive

# Voxels per wavelength in the medium: what multiple scattering needs, and what is ample.
_FEWEST_SAMPLES, _AMPLE_SAMPLES = 3.0, 8.0


def plan_grid(
    stack: FieldStack,
    model: str,
    shape: Sequence[int] | None,
    voxel_size_m: float | None,
    depth_m: float | None = None,
    along_x: bool = False,
) -> Grid:
    """Fill in what is not given: voxels that line up with the pixels, across the whole image."""
    model = "lippmann_schwinger" if model == "auto" else model  # It may come to that.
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
        depth = min(across) if stack.rotation_rad is None else across[0 if along_x else -1]
        if depth_m is not None:
            check_positive(depth_m=depth_m)
            depth = math.ceil(depth_m / voxel_size_m - 1e-6)
        shape = (depth, *across)
    elif depth_m is not None:
        raise InputError("give shape or depth_m, not both")
    elif not (
        isinstance(shape, Sequence)
        and len(shape) == stack.field.ndim
        and all(isinstance(n, Integral) and n > 0 for n in shape)
    ):
        axes = "z, y, x" if stack.field.ndim == 3 else "z, x"
        raise InputError(f"shape must be the voxel counts along {axes}, got {shape!r}")
    return Grid(tuple(shape), voxel_size_m)


def _voxel_size_m(stack: FieldStack, model: str) -> float:
    samples = stack.wavelength_m / stack.medium_index / stack.pixel_size_m
    if model == "lippmann_schwinger" and samples < _FEWEST_SAMPLES:
        return stack.pixel_size_m / math.ceil(_FEWEST_SAMPLES / samples)
    return stack.pixel_size_m * max(1, math.floor(samples / _AMPLE_SAMPLES))


def _pixels(stack: FieldStack) -> tuple[int, ...]:
    return stack.field.shape[1:]

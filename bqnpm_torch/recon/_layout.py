"""The grid that suits a stack of images and, for intensities, the levels that lead to it."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch

from bqnpm_torch.calibrate._led_spectra import farthest_m
from bqnpm_torch.calibrate._leds import first_look
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.instrument._optics import Optics
from bqnpm_torch.physics import Grid
from bqnpm_torch.physics._numerics.tensors import fast_size
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.recon._extent import Range, axial_period_m, between, period_with, periodic_level
from bqnpm_torch.recon._level import Level

# Voxels per wavelength in the medium: what multiple scattering needs, and what is ample.
_FEWEST_SAMPLES, _AMPLE_SAMPLES = 3.0, 8.0
# For intensities: slices per period of the fastest axial variation that the pupil passes.
_SLICES_PER_PERIOD = 4
# Without a stated depth: so many thick slices, or this factor on what the sample and the focal
# plane need. The sample is looked for in so many planes, a slice or more apart.
_DEFAULT_SLICES, _ROOM, _SEARCHED = 32, 1.5, 129
# The longest period for intensities, in widths of the frame; and the share of a width that is
# enough, if that gives a size on which FFTs are quick.
_WIDEST, _TRIM = 1.5, 0.96
# A level has wider voxels than the result only if they are this much wider.
_WIDER = 1.2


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


def sliced(
    stack: FieldStack,
    model: str,
    shape: Sequence[int] | None,
    voxel_size_m: float | None,
    depth_m: float | None,
    spacing_m: float | None,
    withheld: Sequence[int],
) -> Grid:
    """Fill in what is not given of the result's grid, with slices as thick as the optics allow."""
    optics, cubes = Optics.of(stack), model == "lippmann_schwinger"
    across = plan_grid(stack, model if cubes else "multislice", shape, voxel_size_m, None)
    count = shape[0] if shape else None
    given = {"depth_m": depth_m, "spacing_m": spacing_m}
    check_positive(**{name: value for name, value in given.items() if value is not None})
    voxel_m, thick_m = across.voxel_size_m, _spacing_m(optics)
    stated_m = depth_m or (count or 1) * (spacing_m or 0)
    if stated_m > 100 * max(optics.pixels) * optics.pixel_size_m:
        raise InputError(f"a depth of {stated_m:.3g} m dwarfs the frame; use metres")
    if count and depth_m:
        if spacing_m and abs(count * spacing_m - depth_m) > spacing_m:
            raise InputError(f"{count} slices of spacing_m do not make depth_m; give only two")
        spacing_m = spacing_m or depth_m / count
    spacing_m = spacing_m or (voxel_m if cubes or thick_m < 2 * voxel_m else thick_m)
    aspect = 1.0 if math.isclose(spacing_m, voxel_m) else spacing_m / voxel_m
    if cubes and aspect != 1:
        raise InputError("Lippmann-Schwinger needs cubic voxels; unset spacing_m, or the model")
    deepest_m = math.inf if aspect == 1 else _DEFAULT_SLICES * thick_m
    if not (count or depth_m):
        usual_m = min(min(optics.pixels) * optics.pixel_size_m, deepest_m)
        depth_m = max(usual_m, 2 * _ROOM * _reach_m(stack, withheld))
    count = count or max(1, math.ceil((depth_m or 0) / spacing_m - 1e-3))
    return Grid((count, *across.shape[1:]), voxel_m, aspect)


def _reach_m(stack: FieldStack, withheld: Sequence[int]) -> float:
    """Return how far the sample or the focal plane lies from the volume's centre, at most."""
    recording, lit, _ = first_look(Recording.of(stack, torch.float32, "cpu"), withheld, True)
    optics, fitted = recording.microscope.optics, np.setdiff1d(np.flatnonzero(lit), withheld)
    if not len(fitted):
        return 0.0
    # From further away, the steepest beams would carry a sample's image out of the frame.
    most_m = min(optics.pixels) * optics.pixel_size_m / 2 * math.sqrt(optics.sine**-2 - 1)
    most_m = min(most_m, _SEARCHED // 2 * 2 * _spacing_m(optics))
    few = recording.only(fitted[recording.only(fitted).spread(_DEFAULT_SLICES)])
    return max(abs(optics.focus_m), farthest_m(few, np.linspace(-most_m, most_m, _SEARCHED)))


def levels(optics: Optics, grid: Grid, z_range_m: Range, may_bin: bool) -> tuple[Level, Level]:
    """Return a coarse level for intensities, and the last. Both end at the stated planes.

    An axial beam shows the sample's frequencies up to the pupil's radius, and a beam from the edge
    up to twice that. The coarse level resolves the one and, if it ``may_bin``, the last only the
    other. Their margin takes what oblique light has met beside the frame.
    """
    whole, pixel_m, sine = Level(grid), optics.pixel_size_m, optics.sine
    reach_m = (abs(optics.focus_m) + whole.z_range_m[1]) * sine / math.sqrt(1 - sine**2)
    margins = [_TRIM * min(n + 2 * reach_m / pixel_m, _WIDEST * n) - n for n in optics.pixels]
    period = period_with(optics, grid, grid.voxel_size_m, margins)
    inside = between(z_range_m, whole, torch.device("cpu")).flatten().nonzero()
    held = whole.slices(int(inside[0]), int(inside[-1]) + 1)
    count, span_m = held.grid.shape[0], held.z_range_m
    across = periodic_level(period, pixel_m, grid.voxel_size_m, span_m, count).grid.shape[1:]
    fine = Level(Grid((count, *across), grid.voxel_size_m, grid.aspect), held.centre_m, period)

    def resolving(radii: int) -> Level:
        finest_m = optics.wavelength_m / optics.medium_index / (2 * radii * sine)
        # Voxels must fill the period along both axes, so their count is a share of the pixels'.
        common_m = math.gcd(*period) * pixel_m
        voxel_m = common_m / fast_size(math.ceil(_TRIM * common_m / finest_m))
        if voxel_m < _WIDER * grid.voxel_size_m:
            return fine
        fewest = math.ceil((span_m[1] - span_m[0]) / _spacing_m(optics) - 1e-6)
        return periodic_level(period, pixel_m, voxel_m, span_m, min(count, fewest))

    return resolving(1), resolving(2) if may_bin else fine


def _spacing_m(optics: Optics) -> float:
    return axial_period_m(optics) / _SLICES_PER_PERIOD


def _pixels(stack: FieldStack) -> tuple[int, ...]:
    return stack.field.shape[1:]

"""Where the sample is: the levels that hold it, and the coverslip that it lies on."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.data._pixels import border
from bqnpm_torch.errors import InputError
from bqnpm_torch.instrument._optics import Optics
from bqnpm_torch.physics import Grid
from bqnpm_torch.physics._numerics.tensors import crop, fast_size
from bqnpm_torch.physics.grid import centred
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._linear import LinearFit, typical, variation

Range = tuple[float | None, float | None]

# Slices per period of the fastest axial variation that the pupil passes. Two would resolve it.
_SLICES_PER_PERIOD, _FEWEST_SLICES = 3.6, 8
# The sample's body exceeds this share of its typical contrast, which the missing cone's haze does
# not. So many coarse slices are added on either side.
_BODY, _MARGIN = 0.3, 1.0
# Beside it, an object counts from this share. The two are judged over so many coarse voxels.
_FAINT, _SHARP, _BROAD = 0.03, 3, 7
# A sample is cut if its body covers this share of the frame's border.
_OFTEN = 0.05
# A flat face saves at least this share of the total variation, by the volume's dimensions. In 3D
# adherent cells gave 0.14 to 0.2, and spheres in few slices up to 0.1.
_FLAT = {2: 0.3, 3: 0.12}
# The plane is tried from where the slices hold this share of the fullest one's mass, for so many
# slices and steps.
_FOOT, _MOST_PLANES, _PLANE_STEPS = 0.15, 6, 12
# Mass piles up where the first slice's squared norm is this many times the second's.
_PILE = 1.1


def checked_range(z_range_m: Any, depth_m: float) -> Range:
    """Return the stated planes. ``"auto"`` and ``None`` state none."""
    if z_range_m is None or (isinstance(z_range_m, str) and z_range_m == "auto"):
        return None, None
    ends = list(z_range_m) if isinstance(z_range_m, list | tuple | np.ndarray) else []
    if len(ends) != 2 or not all(z is None or (isinstance(z, Real) and z == z) for z in ends):
        raise InputError(
            f"z_range_m must be auto, null, or the lowest and the highest z, either of which may "
            f"be null, got {z_range_m!r}"
        )
    low, high = (None if z is None or math.isinf(z) else float(z) for z in ends)
    bottom, top = within((-depth_m / 2, depth_m / 2), (low, high))
    if not bottom < top or any(abs(z or 0) > 100 * depth_m for z in (low, high)):
        raise InputError(
            f"z_range_m={ends} leaves nothing of a volume that reaches ±{depth_m / 2:.3g} m, or "
            "lies far outside it; give the lowest z first, in metres from the volume's centre"
        )
    return low, high


def within(span_m: tuple[float, float], limits: Range) -> tuple[float, float]:
    low, high = limits
    return max(span_m[0], -math.inf if low is None else low), min(
        span_m[1], math.inf if high is None else high
    )


def thick_level(
    recording: Recording,
    grid: Grid,
    span_m: tuple[float, float],
    cut: bool,
    coarse: bool = False,
    period: tuple[int, ...] | None = None,
) -> Level:
    """Return slices that fill ``span_m``, as thick as the optics allow and as wide as the period.

    Oblique light crosses the sample beside the frame before it reaches the camera, and light that
    leaves the frame must not wrap round onto it. The period has a margin for both.

    Args:
        grid: The result's, whose lateral voxel is kept.
        cut: Whether the sample reaches the frame's border.
        coarse: Only just resolve the depth, and halve the lateral resolution.
        period: That of another level, to be kept.
    """
    stack, (low, high) = recording.stack, span_m
    assert stack.illumination is not None
    pixel_m, cosine = stack.pixel_size_m, float(stack.illumination[:, 0].min())
    period_m = axial_period_m(recording.microscope.optics, cosine)
    voxel_m = grid.voxel_size_m * (2 if coarse and min(grid.shape[1:]) >= 32 else 1)
    thickest_m = min(
        period_m / (2 if coarse else _SLICES_PER_PERIOD), (high - low) / _FEWEST_SLICES
    )
    if grid.ndim == 2 and not coarse:  # Thick slices would save next to nothing.
        thickest_m = 0.0
    count = math.ceil((high - low) / max(thickest_m, grid.voxel_size_m) - 1e-6)

    # The coarse level is as deep as the result, and the sample seldom is.
    far_m = abs(stack.focus_m - (low + high) / 2) + (high - low) / (4 if coarse else 2)
    reach_px = far_m * max(1, math.sqrt(1 - cosine**2) / cosine) / pixel_m
    reach_px *= 2 if cut or grid.ndim == 2 else 1  # In 2D a wave fades slowly.
    margins = [min(reach_px, 2 * pixels) for pixels in recording.pixels]
    period = period or period_with(recording.microscope.optics, grid, voxel_m, margins)
    return periodic_level(period, pixel_m, voxel_m, span_m, count)


def axial_period_m(optics: Optics, cosine: float = 1.0) -> float:
    """Return that of the fastest variation along z that the pupil, or a steeper beam, shows."""
    steepest = min(math.sqrt(1 - optics.sine**2), cosine)
    return optics.wavelength_m / optics.medium_index / (1 - steepest)


def period_with(
    optics: Optics, grid: Grid, voxel_m: float, margins: Sequence[float]
) -> tuple[int, ...]:
    """Return a period that holds the result's ``grid``, and the frame with so many more pixels."""
    sizes, step = [], max(1, round(voxel_m / optics.pixel_size_m))
    for pixels, voxels, margin in zip(optics.pixels, grid.shape[1:], margins, strict=True):
        least = max(pixels + margin, voxels * grid.voxel_size_m / optics.pixel_size_m)
        least = max(least, optics.least_period * pixels)
        sizes.append(_period(math.ceil(least - 1e-6), pixels, step))
    return tuple(sizes)


def periodic_level(
    period: tuple[int, ...], pixel_m: float, voxel_m: float, span_m: tuple[float, float], count: int
) -> Level:
    """Return so many slices that fill the span and the period."""
    across, (low, high) = (max(1, math.floor(n * pixel_m / voxel_m + 1e-6)) for n in period), span_m
    aspect = (high - low) / count / voxel_m
    return Level(Grid((count, *across), voxel_m, aspect), (low + high) / 2, period)


def _period(least: int, pixels: int, step: int) -> int:
    """Return a size that is quick for FFTs, has the frame's centre, and holds whole voxels."""
    if pixels % 2:  # Of the odd sizes, those made of small primes are quick.
        odd = (3**a * 5**b * 7**c for a in range(9) for b in range(6) for c in range(3))
        return min(size for size in odd if size >= least)
    step = math.lcm(step, 2)
    return step * fast_size(math.ceil(max(pixels + 2, 0.96 * least) / step))


def cubic_level(level: Level, grid: Grid, cut: bool) -> Level:
    """Return the result's own voxels within a level: for models and priors that need cubes."""
    first, last = (z / grid.voxel_size_m + grid.shape[0] / 2 for z in level.z_range_m)
    across = [
        n + 2 * max(0, (m - n) // 2) * cut
        for n, m in zip(grid.shape, level.grid.shape, strict=True)
    ]
    whole = Level(Grid((grid.shape[0], *across[1:]), grid.voxel_size_m))
    return whole.slices(min(round(first), grid.shape[0] - 1), max(round(last), round(first) + 1))


def body(x: Tensor, level: Level, frame: Grid) -> tuple[float, float]:
    """Return the span of what stands out in a linear volume."""
    peaks = _peaks(x, level, frame, _SHARP)
    return _span(level, np.flatnonzero(peaks > _BODY)) if peaks.max() > _BODY else level.z_range_m


def feet(x: Tensor, level: Level) -> list[float]:
    """Return the lowest and the highest z at which a slice has half of the fullest one's mass."""
    masses = np.pad(x.real.abs().flatten(1).sum(1).double().cpu().numpy(), 1)
    step_m, half = level.grid.spacing_m[0], masses.max() / 2
    depths = []
    for profile in masses, masses[::-1]:
        first = max(1, int(np.argmax(profile >= half)))
        depths.append(first - 1.5 + float(np.interp(half, profile[first - 1 : first + 1], (0, 1))))
    return [level.z_range_m[0] + depths[0] * step_m, level.z_range_m[1] - depths[1] * step_m]


def with_faint(
    x: Tensor, level: Level, frame: Grid, span_m: tuple[float, float]
) -> tuple[float, float]:
    """Widen the body's span to any other object. Its haze only fades, while an object rises."""
    peaks, step_m = _peaks(x, level, frame, _BROAD), level.grid.spacing_m[0]
    z = level.z_range_m[0] + step_m * (np.arange(len(peaks)) + 0.5)
    # The missing cone stretches any object over three slices.
    peaks = np.minimum(peaks, np.minimum(np.r_[peaks[1:], np.inf], np.r_[np.inf, peaks[:-1]]))
    for outwards in np.flatnonzero(z < span_m[0])[::-1], np.flatnonzero(z > span_m[1]):
        rises = peaks[outwards] - np.minimum.accumulate(peaks[outwards]) > _FAINT
        if rises.any():
            low, high = _span(level, outwards[rises], 2 * _MARGIN)
            span_m = min(low, span_m[0]), max(high, span_m[1])
    return span_m


def is_cut(x: Tensor, level: Level, frame: Grid) -> bool:
    """Whether the sample reaches the frame's border."""
    shadow = _framed(x, level, frame).sum(0)
    edge = torch.as_tensor(border(shadow.shape), device=x.device)
    return bool((shadow[edge] > _BODY * typical(shadow)).float().mean() > _OFTEN)


def _framed(x: Tensor, level: Level, frame: Grid) -> Tensor:
    ratio = frame.voxel_size_m / level.grid.voxel_size_m
    shape = (math.ceil(n * ratio) for n in frame.shape[1:])
    return crop(x, list(map(min, shape, x.shape[1:]))).abs()


def _peaks(x: Tensor, level: Level, frame: Grid, width: int) -> np.ndarray:
    """Return each slice's largest mean over so many voxels' width, over the typical contrast."""
    means = _framed(x, level, frame)
    for axis in range(1, x.ndim):
        means = means.unfold(axis, min(width, means.shape[axis]), 1).mean(-1)
    return means.flatten(1).amax(1).cpu().numpy() / (typical(x) or 1.0)


def _span(level: Level, places: np.ndarray, margin: float = _MARGIN) -> tuple[float, float]:
    bottom, step_m = level.z_range_m[0], level.grid.spacing_m[0]
    low, high = int(places.min()) - margin, int(places.max()) + 1 + margin
    return within((bottom + low * step_m, bottom + high * step_m), level.z_range_m)


def coverslip(
    fit: LinearFit, right: Tensor, weight: float, top: bool, inner: list[int] | None = None
) -> float | None:
    """Return the z of a plane that the sample lies flat against, at its bottom or its ``top``.

    The missing cone smears a flat face into a belly. A plane that is raised through that belly
    takes the face's place, so the total variation falls by the face's share, which a round sample
    does not give. Beyond the true face, the mass that is cut off piles up in the first slice.
    At a frame's cut it does so for any plane, so only the ``inner`` voxels count, if given.
    """
    count, prior, way = len(fit.x), variation(fit.level, 1.0), -1 if top else 1
    masses = crop(fit.x.real, inner or ()).flatten(1).sum(1).tolist()[::way]
    if not max(masses) > 0:
        return None
    foot = next(i for i, mass in enumerate(masses) if mass > _FOOT * max(masses))
    # A round sample's mass grows slowly from its foot, which spares it the trials.
    if max(masses[foot : foot + _MOST_PLANES - 2]) < 0.7 * max(masses):
        return None
    free, least, cut = float(prior(crop(fit.x, inner or ()))), math.inf, 0
    ratios: list[float] = []
    for place in range(max(foot, 1), min(foot + _MOST_PLANES, count - 2)):
        kept = len(fit.x) - (place - cut)
        fit, cut = fit.slices(0, kept) if top else fit.slices(place - cut, len(fit.x)), place
        x = fit.run(right[: count - place] if top else right[place:], weight, _PLANE_STEPS)
        x = crop(x, inner or ())
        first, second = x.real.flatten(1).square().sum(1).tolist()[::way][:2]
        least, ratios = min(least, float(prior(x))), [*ratios, first / (second or math.inf)]
        if ratios[-1] > _PILE:
            break
    if len(ratios) < 2 or ratios[-1] <= _PILE or least > (1 - _FLAT[fit.x.ndim]) * free:
        return None
    back = (ratios[-1] - _PILE) / (ratios[-1] - ratios[-2])
    return fit.level.z_range_m[top] - way * back * fit.level.grid.spacing_m[0]


def between(z_range_m: Range, level: Level, device: torch.device) -> Tensor:
    """Mark the slices of a level that lie, at least in part, between the planes."""
    grid, (low, high) = level.grid, within((-math.inf, math.inf), z_range_m)
    z = centred(grid.shape[0]).view(-1, *[1] * (grid.ndim - 1)) * grid.spacing_m[0] + level.centre_m
    half = grid.spacing_m[0] / 2
    return ((low < z + half) & (z - half < high)).to(device)

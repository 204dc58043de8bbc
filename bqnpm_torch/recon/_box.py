"""The box that holds a rotating sample, and its calibration on the finer voxels of that box."""

import dataclasses
import math

import numpy as np
import torch

from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._groups import parameter_groups
from bqnpm_torch.calibrate._instrument import Calibration
from bqnpm_torch.calibrate._scale import coarse_grid, support
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._start import Layout
from bqnpm_torch.recon._state import State

# Up to this many voxels, the calibration ends on the level's own grid, or else on half of it.
_SMALL = 1 << 15
# From this many voxels on, a level has so many per wavelength in the medium, if that halves their
# number. Light that goes forwards shows no detail that needs more than 2√2.
_LARGE, _PER_WAVELENGTH = 1 << 18, 3.5
_MOST_VIEWS = 48
# A box holds all that exceeds this share of the typical contrast, and so many coarse voxels more.
_FAINT, _MARGIN = 0.08, 2
# An object apart from that counts from this share.
_APART = 0.025


def boxed(found: Calibration, layout: Layout) -> State:
    """Return the state on the level that it is to be solved on."""
    rough, scope, stack = found.estimate, found.scope, found.estimate.recording.stack
    # From nothing again, so that data without a fault end as if none had been looked for.
    rough.restart(torch.zeros_like(rough.x))
    for _ in range(2):
        rough.fit([], 1, 30)
    grid = _level(rough, found, layout, 2 * _MARGIN)
    voxel_m = grid.voxel_size_m * (1 if math.prod(grid.shape) <= _SMALL else 2)
    middle = coarse_grid(rough.recording, np.multiply(grid.shape, grid.voxel_size_m), voxel_m)
    names = [group.name for group in found.groups]
    # All views share the focus, so some are enough to fit that alone.
    some = set(names) <= {"focus"} and math.prod(grid.shape) >= _LARGE
    places = rough.recording.spread(_MOST_VIEWS if some else len(rough.recording.views))
    seen, teaches = rough.recording.only(places), rough.teaches.cpu().numpy()[places]
    precision = found.precision[seen.views]
    estimate = CoarseEstimate(seen, middle, scope.lowest_index, precision, teaches)
    estimate.restart(resample(rough.x, Level(rough.grid), Level(middle)))
    estimate.misfit = rough.misfit
    estimate.fit([], 1, 20)
    estimate.correct_model()
    estimate.fit(groups := parameter_groups(estimate.recording, names, sharp=True), 3, 10)
    axis_px = float(estimate.amounts(groups).get("axis", [0])[0])
    estimate.fit([], 2, 25)
    excess = estimate.excess()
    if some:
        estimate.recording = rough.recording.focused(estimate.recording.microscope.focus_m)
    state = State.of(dataclasses.replace(found, estimate=estimate), axis_px).but(excess=excess)
    # Rytov's own error then moves the focus by up to a wavelength.
    if state.rough and abs(state.recording.microscope["focus"]) < stack.wavelength_m:
        state = state.but(recording=state.recording.focused(stack.focus_m))
    return state.on(Level(_level(estimate, found, layout, _MARGIN)))


def _level(estimate: CoarseEstimate, found: Calibration, layout: Layout, margin: int) -> Grid:
    """Return the sample's box, without voxels far finer than the optics resolve."""
    if not found.scope.may_widen:
        return layout.grid
    box, stack = _box(estimate, layout.grid, margin), estimate.recording.stack
    voxel_m = stack.wavelength_m / stack.medium_index / _PER_WAVELENGTH
    halves = (voxel_m / box.voxel_size_m) ** box.ndim >= 2
    if layout.thick and halves and math.prod(box.shape) >= _LARGE:
        return coarse_grid(estimate.recording, np.multiply(box.shape, box.voxel_size_m), voxel_m)
    return box


def _box(estimate: CoarseEstimate, grid: Grid, margin: int) -> Grid:
    """Return the central box that holds the sample. It has the grid's centre, but may be wider."""
    marked, shape = support(estimate.x, margin, _FAINT, _APART), []
    ratio = estimate.grid.voxel_size_m / grid.voxel_size_m
    for axis, (n, count) in enumerate(zip(marked.shape, grid.shape, strict=True)):
        used = marked.movedim(axis, 0).flatten(1).any(1).nonzero()
        width = (n - 2 * min(int(used[0]), n - 1 - int(used[-1]))) * ratio
        width = min(width, count) if n * ratio < count + ratio else width
        shape.append(count - 2 * math.floor((count - width) / 2 + 1e-6))
    return Grid(tuple(shape), grid.voxel_size_m)

"""From measured fields to the state that the optimizer starts from.

A recording passes through once: guess the instrument, fit the linear volume, and refine both.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._border import border_light
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._faults import possible_faults
from bqnpm_torch.calibrate._instrument import Calibration, Scope, calibrate
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import describe
from bqnpm_torch.calibrate._scale import coarse_grid, support
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon._extent import cubic_level
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._model_choice import choose_model
from bqnpm_torch.recon._rotating import start_rotating
from bqnpm_torch.recon._start import Layout, Start
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings

# Up to this many voxels, the calibration ends on the volume's own grid, or else on half of it.
_SMALL = 1 << 15
# A box holds all that exceeds this share of the typical contrast, and so many coarse voxels more.
_FAINT, _MARGIN = 0.08, 2
# An object apart from that counts from this share.
_APART = 0.025
# From this excess on, Rytov's own error moves the focus by up to a wavelength.
_DOUBTED = 0.06


@torch.no_grad()
def preview(recording: Recording, scope: Scope) -> Tensor:
    """Return a rough volume from a few views, with only their borders calibrated."""
    few, ndim = recording.only(recording.spread(12)), len(scope.extent_m)
    few = few.plus(border_light(few.logs(False)[0], few.axes))
    grid = coarse_grid(few, scope.extent_m, scope.extent_m.max() / (48 if ndim == 2 else 28))
    estimate = CoarseEstimate(few, grid, scope.lowest_index, *np.ones((2, len(few.views))))
    estimate.fit([], 1, 12)
    return estimate.x


@torch.no_grad()
def first_state(
    recording: Recording,
    scope: Scope,
    settings: Settings,
    layout: Layout,
    show: Callable[[Tensor], None],
) -> State:
    """Take the recording as it is stated; ``show`` gets the linear volume once there is one."""
    found = calibrate(recording, scope)
    if recording.microscope.rotates:
        state = _calibrated(found, scope, layout.grid)
    else:
        state = _state_of(found, {fault.name: np.zeros(0) for fault in found.faults})
    return started(state, scope, settings, layout, show)


def started(
    state: State,
    scope: Scope,
    settings: Settings,
    layout: Layout,
    show: Callable[[Tensor], None],
    make_start: Callable[[State, Scope, Layout], Start] = Start,
) -> State:
    """Give a calibrated state its volume, its weight and its model."""
    grid = layout.grid
    if state.recording.microscope.rotates:
        state = start_rotating(state, scope, layout)
        return choose_model(state, state.level, settings)
    start = make_start(state, scope, layout)
    x, level = start.linear()
    show(resample(x.real, level, cubic_level(level, grid, False)))
    state = start.corrected()
    cubes = cubic_level(state.level, grid, start.cut)
    state = choose_model(state, cubes, settings)
    if layout.thick and state.model != "lippmann_schwinger":
        return state
    return state.on(cubes if scope.may_widen else Level(grid))


def _state_of(found: Calibration, amounts: dict[str, np.ndarray]) -> State:
    estimate = found.estimate
    recording, precision = estimate.recording, np.zeros(len(estimate.recording.stack.field))
    precision[recording.views] = found.precision
    return State(
        recording=recording.on_all_views(),
        views=recording.views.tolist(),
        precision=precision,
        calibration=describe(recording, amounts, found.precision, found.left_out),
        level=Level(estimate.grid),
        volume=estimate.x,
        guessed=found.guessed,
    )


def _calibrated(found: Calibration, scope: Scope, grid: Grid) -> State:
    """Fit a rotating sample's parameters again, on finer voxels in the box that holds it."""
    rough, stack = found.estimate, found.estimate.recording.stack
    # From nothing again, so that data without a fault end as if none had been looked for.
    rough.restart(torch.zeros_like(rough.x))
    for _ in range(2):
        rough.fit([], 1, 30)
    extent_m = np.multiply(_box(rough, grid, scope, 2 * _MARGIN), grid.voxel_size_m)
    fine = math.prod(extent_m / grid.voxel_size_m) <= _SMALL
    middle = coarse_grid(rough.recording, extent_m, grid.voxel_size_m * (1 if fine else 2))
    teaches = rough.teaches.cpu().numpy()
    estimate = CoarseEstimate(rough.recording, middle, scope.lowest_index, found.precision, teaches)
    estimate.restart(resample(rough.x, Level(rough.grid), Level(middle)))
    estimate.misfit = rough.misfit
    estimate.fit([], 1, 20)
    estimate.correct_model()
    names = [fault.name for fault in found.faults]
    estimate.fit(faults := possible_faults(estimate.recording, names, sharp=True), 3, 10)
    amounts = estimate.amounts(faults)
    estimate.fit([], 2, 25)
    excess = estimate.excess()
    if excess > _DOUBTED and abs(estimate.recording.microscope["focus"]) < stack.wavelength_m:
        estimate.recording = estimate.recording.focused(stack.focus_m)
    state = _state_of(dataclasses.replace(found, estimate=estimate), amounts)
    box = Grid(_box(estimate, grid, scope, _MARGIN), grid.voxel_size_m)
    return state.but(excess=excess).on(Level(box))


def _box(estimate: CoarseEstimate, grid: Grid, scope: Scope, margin: int) -> tuple[int, ...]:
    """Return the central box that holds the sample. It has the grid's centre, but may be wider."""
    if not scope.may_widen:
        return grid.shape
    marked, shape = support(estimate.x, margin, _FAINT, _APART), []
    ratio = estimate.grid.voxel_size_m / grid.voxel_size_m
    for axis, (n, count) in enumerate(zip(marked.shape, grid.shape, strict=True)):
        used = marked.movedim(axis, 0).flatten(1).any(1).nonzero()
        width = (n - 2 * min(int(used[0]), n - 1 - int(used[-1]))) * ratio
        width = min(width, count) if n * ratio < count + ratio else width
        shape.append(count - 2 * math.floor((count - width) / 2 + 1e-6))
    return tuple(shape)

"""From measured fields to the state that the optimizer starts from.

A recording passes through once: guess the instrument, fit the linear volume, and refine both.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._border import border_background
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._instrument import calibrate
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scale import coarse_grid
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.recon._box import boxed
from bqnpm_torch.recon._extent import cubic_level
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._model_choice import choose_model
from bqnpm_torch.recon._rotating import start_rotating
from bqnpm_torch.recon._start import Layout, Start
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings


@torch.no_grad()
def preview(recording: Recording, scope: Scope) -> Tensor:
    """Return a rough volume from a few views, with only their borders calibrated."""
    few, ndim = recording.only(recording.spread(12)), len(scope.extent_m)
    few = few.plus(border_background(few.logs(False)[0], few.axes))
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
    state = boxed(found, layout) if recording.microscope.rotates else State.of(found)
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
        state = start_rotating(state, scope, layout, show)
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

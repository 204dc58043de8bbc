"""Whether the multi-slice model is good enough, or the sample needs Lippmann-Schwinger."""

import dataclasses
import logging
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._noise import excess
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.errors import ConvergenceWarning
from bqnpm_torch.physics import Grid, MultiSlice
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._linear import typical
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings

_log = logging.getLogger(__name__)

# Voxels up to which two views are checked by a solve, and not one.
_SOLVED_VOXELS = 1 << 16
# The multi-slice model serves if its error is below the noise, which counts as lying between these
# shares of the data. Noise averages out over the views, and a model's error does not.
_GOOD_ENOUGH = 0.03, 0.05
# Up to this share of the medium's index, as in a cell, a contrast needs no check.
_WEAK = 0.035


def choose_model(state: State, cubes: Level, settings: Settings) -> State:
    """Name the model. ``cubes`` is the level that a solve would need."""
    if settings.model.name != "auto":
        return state.but(model=settings.model.name)
    if state.model:  # A cheaper one has been found to serve.
        return state
    recording, stack = state.recording.only(np.array(state.views)), state.recording.stack
    wavenumber = 2 * math.pi * stack.medium_index * cubes.grid.voxel_size_m / stack.wavelength_m
    if not state.rough and typical(state.volume) / (2 * wavenumber**2) < _WEAK:
        return state.but(model="multislice")
    x = resample(state.volume, state.level, cubes)
    error = multislice_error(recording.seen_from(cubes.centre_m), cubes.grid, x, settings)
    good = error <= np.clip(excess(state.misfit, state.excess), *_GOOD_ENOUGH)
    model = "multislice" if good else "lippmann_schwinger"
    off = f"{error:.1%} off" if error > settings.model.tol else "within the tolerance of"
    _log.info("The multi-slice model is %s a full solve: using %s", off, model)
    # The start rests on the multi-slice model, whose error can be spread as evenly as noise.
    unexplained = state.excess if good else max(state.excess, error)
    return state.but(model=model, model_error=error, excess=unexplained)


def multislice_error(recording: Recording, box: Grid, x: Tensor, settings: Settings) -> float:
    """Compare it with a solve, for the views that cross the slices most steeply."""
    camera = recording.microscope.camera(box)
    vectors = camera._incident_vectors(torch.arange(camera.n_views, device=camera.device))
    steepest = vectors.abs().amax(1).argsort(stable=True)[: 1 + (x.numel() <= _SOLVED_VOXELS)]
    few = recording.only(steepest.cpu().numpy())
    camera = few.microscope.camera(box)
    window = few.microscope.window(camera, few.microscope.focus_m)
    # A tolerance is relative to the beam in the whole box. Where the sample fills little of that,
    # the solve would end at its first guess, which is the multi-slice field.
    filled = float(x.abs().mean() ** 2 / x.abs().square().mean()) if x.any() else 1.0
    tol = settings.model.tol * math.sqrt(filled)
    solver = dataclasses.replace(settings.model, name="lippmann_schwinger", tol=tol)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solved, sliced = solver.build(camera)(x), MultiSlice(camera)(x)
    views = torch.arange(camera.n_views, device=camera.device)
    error = window(sliced - solved, views).abs().norm() / window(solved, views).abs().norm()
    return float(error.nan_to_num(0.0))

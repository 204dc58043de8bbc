"""What a volume from measured images minimises: a misfit and a prior, within bounds."""

import dataclasses
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._leds import from_edge
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.losses import Misfit
from bqnpm_torch.losses._gain_corrected import GainCorrectedMisfit, amplitude
from bqnpm_torch.physics import Camera
from bqnpm_torch.physics.model import _acquisition_of, _predicts_logs
from bqnpm_torch.prox import Box
from bqnpm_torch.recon._extent import between
from bqnpm_torch.recon._level import Level, multislice, resample
from bqnpm_torch.recon._linear import variation
from bqnpm_torch.recon._stage import make_misfit
from bqnpm_torch.recon._start import Layout
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings


@dataclasses.dataclass(frozen=True)
class Cost:
    """Builds these terms for any state, from what the user has stated."""

    scope: Scope
    settings: Settings
    layout: Layout

    def __call__(self, state: State, sample: int) -> float:
        """Return the cost of a state's volume, by a ``sample`` of so many views."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            loss = float(self.misfit(state, sample).per_view(state.volume).mean())
        return loss + float(variation(state.level, state.weight)(state.volume))

    def fitted(self, state: State, sample: int | None = None) -> Recording:
        """Return the views that shape the volume, or at most a ``sample`` of so many."""
        recording = state.recording.only(np.setdiff1d(state.views, self.scope.withheld))
        return recording.only(recording.spread(sample)) if sample else recording

    def misfit(self, state: State, sample: int | None = None) -> Misfit:
        """Return that of all views, or of a ``sample`` of so many fitted ones."""
        level, settings = state.level, self.settings
        recording = self.fitted(state, sample) if sample else state.recording
        recording = recording.seen_from(level.centre_m)
        microscope, intensities = recording.microscope, recording.stack.intensity is not None
        wide = microscope.optics.at_edge and not hasattr(settings.model, "source")
        camera = microscope.camera(level.grid, level.period, wide=wide and state.model != "rytov")
        model = self.model(state, camera)
        if logs := _predicts_logs(model):
            images, plane_m = recording.logs()
        else:
            images, plane_m = recording.fields() - 1, microscope.focus_m
        if intensities:  # A dark field may hold anything.
            images[~np.isin(recording.views, state.views)] = 0
        loss = settings._make_loss(microscope.optics.detector.loss)
        shifts, precision = microscope.shifts_px(), torch.tensor(state.precision[recording.views])
        if shifts is not None and not isinstance(_acquisition_of(model), Camera):
            raise InputError("the frames are displaced, which needs a model that holds its camera")
        kind = GainCorrectedMisfit if intensities else Misfit
        misfit = make_misfit(
            model, camera, images, recording.valid, loss, plane_m, shifts, precision, kind
        )
        # Logarithms are taken of fields that are already rid of the aberration.
        if intensities or ((wide or microscope["pupil"].any()) and not logs):
            misfit.window = microscope.window(camera, plane_m)
        if isinstance(misfit, GainCorrectedMisfit):
            fitted = np.isin(recording.views, self.fitted(state).views)
            misfit.fit_gains(self._of_unknown_brightness(state)[recording.views], fitted)
        return misfit

    def amplitudes(self, state: State, recording: Recording) -> np.ndarray:
        """Return the ``|u / u_in|`` that a state's volume gives in the views of a recording."""
        level = state.level
        microscope = recording.seen_from(level.centre_m).microscope
        camera = microscope.camera(level.grid, level.period)
        model, views = self.model(state, camera), torch.arange(camera.n_views, device=camera.device)
        images = microscope.window(camera, microscope.focus_m)(model(state.volume, views), views)
        return amplitude(images, _predicts_logs(model)).cpu().numpy()

    def weight(self, state: State, misfit: Misfit) -> float:
        """A weight from the noise holds for a loss relative to the fields, and logs are larger."""
        if not _predicts_logs(misfit.model):
            return state.weight
        logs = misfit.data[state.views]
        return state.weight * float(logs.expm1().abs().square().sum() / logs.abs().square().sum())

    def lowest(self, state: State, level: Level | None = None) -> float:
        """Return the lowest potential that is allowed on a level, by default the state's."""
        stack, index = state.recording.stack, self.scope.lowest_index
        step = 2 * math.pi * (level or state.level).grid.voxel_size_m / stack.wavelength_m
        return (index - stack.medium_index) * (index + stack.medium_index) * step**2

    def box(self, state: State) -> Box:
        """A level ends at the planes that bound the sample, unless it is the whole grid."""
        x, lowest = state.volume, self.lowest(state)
        inside = between(self.layout.z_range_m, state.level, x.device)
        if inside.all():
            return _above(lowest, x)
        if x.is_complex():
            raise InputError("with your own parts or wavelets, z_range_m needs absorption=false")
        return Box(torch.where(inside, lowest, 0.0), torch.where(inside, math.inf, 0.0))

    def expanded(self, state: State, x: Tensor) -> Tensor:
        """Return a volume of the state's level on the result's grid."""
        x = resample(x, state.level, whole := Level(self.layout.grid))
        # Interpolation rings at an edge.
        return x if state.level.period is None else _above(self.lowest(state, whole), x).project(x)

    def model(self, state: State, camera: Camera) -> torch.nn.Module:
        if state.model == "multislice":
            return multislice(camera, state.level)
        model = self.settings.model
        model = dataclasses.replace(model, name=state.model) if model.name == "auto" else model
        return model.build(camera)

    def _of_unknown_brightness(self, state: State) -> np.ndarray:
        """Mark the images whose brightness ``GainCorrectedMisfit`` fits with the volume."""
        edge = from_edge(state.recording)
        free = (edge & (edge[state.views].mean() < 0.5)) | (not state.volume.is_complex())
        free[list(self.scope.withheld)] = True
        return free & bool(self.scope.groups)


def _above(lowest: float, x: Tensor) -> Box:
    return Box(complex(lowest) if x.is_complex() else lowest, None)

"""What is done to a state from intensities between two stages."""

import functools
import math

import numpy as np
import torch

from bqnpm_torch.calibrate._led_sharpness import sharpest
from bqnpm_torch.calibrate._led_spectra import pupil_step
from bqnpm_torch.calibrate._leds import refine
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.physics._numerics.tensors import per_view
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._level import Level, multislice
from bqnpm_torch.recon._linear import LinearModel, levelled, variation
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon._weight import weight_for

# So many views stand for all in judging the noise, and the pupil.
_NOISE_VIEWS, _PUPIL_VIEWS = 8, 24
# A smaller change of the pupil hardly changes the volume, in radians rms.
_LEAST_ABERRATION = 0.05
# A mask mixes the images' frequencies. Beyond this share of the pixels, that passes for aberration.
_MOST_MASKED = 0.1
# The prior's strength, as fields have one; and the share of the misfit by which it may shrink the
# volume at most.
_STRENGTH, _MOST_SHRINKAGE = 1.5, 0.35
# Under a bound at the medium, so much of a slice is taken to be that.
_MEDIUM_SHARE = 0.35


def clear(_: Cost, state: State) -> State:
    """Return the state without its volume's extinction."""
    return state.but(volume=state.volume.real.contiguous())


def moved(level: Level, cost: Cost, state: State) -> State:
    """Put the volume on a level, within its bounds, and give it the weight that it calls for."""
    x, name = state.volume, cost.settings.model.name
    # No intensity shows a slice's offset.
    if cost.lowest(state) == 0:
        place = math.ceil(_MEDIUM_SHARE * x[0].numel())
        x = x - per_view(x.real.flatten(1).kthvalue(place).values, x)
    else:
        x = levelled(x)
        x = x - x.real.median()
    # The stated model may need the result's own voxels.
    stated = name != "auto" and level.grid.voxel_size_m == cost.layout.grid.voxel_size_m
    state = state.but(volume=x, model=name if stated else "multislice").on(level)
    return _weighted(cost, state.but(volume=cost.box(state).project(state.volume)))


def _weighted(cost: Cost, state: State) -> State:
    """Take what the volume leaves of some images for noise."""
    x, every, few = state.volume, cost.fitted(state), cost.fitted(state, _NOISE_VIEWS)
    model = LinearModel(few, state.level, state.precision[few.views], x.is_complex())
    left = model.residual(x)
    # All views average the noise further, and may be far weaker or stronger than the few.
    noise = left.noise * math.sqrt(len(few.views) / len(every.views))
    energies = np.square(every.fields().real - 1).reshape(len(every.views), -1).sum(1)
    energy = float(np.mean(energies * state.precision[every.views])) or 1.0
    weight = weight_for(model, left._replace(noise=noise, energy=energy), _STRENGTH) / energy
    # The prior's own bias is left too, and would feed on itself.
    most = _MOST_SHRINKAGE * left.misfit / (float(variation(state.level, 1.0)(x)) or 1.0)
    return state.but(weight=min(weight, most), misfit=left.misfit, excess=left.excess)


def reweighted(cost: Cost, state: State) -> State:
    return state.but(reweighted=cost.layout.reweights)


def sharper(_: Cost, state: State) -> State:
    """Return a 2D state behind the pupil that makes its volume sharpest."""
    microscope, level = state.recording.microscope, state.level
    if not _has_spectra(state.recording):
        return state
    camera = microscope.camera(level.grid, level.period)
    step, x = sharpest(camera, microscope.optics.sine, state.volume)
    if not np.linalg.norm(step) > _LEAST_ABERRATION:
        return state
    return state.but(recording=state.recording.plus({"pupil": step}), volume=x)


def sharper_still(cost: Cost, state: State) -> State:
    """Some pupil always sharpens a volume, so one that fits behind a perfect pupil is left so."""
    doubted = state.rough or state.recording.microscope["pupil"].any()
    return sharper(cost, state) if doubted else state


def calibrated(cost: Cost, state: State, early: bool) -> State:
    """Fit the pupil and the LEDs to the volume. If ``early``, another chance will come."""
    if not cost.scope.groups:
        return state
    before = state.recording.microscope["pupil"]
    # In 2D the images can only refine an aberration that the volume's sharpness has shown.
    if (state.volume.ndim == 3 or before.any()) and _has_spectra(state.recording):
        state = _with_pupil(cost, state)
    # While the volume is still smeared, the directions would take up the aberration.
    changed = np.linalg.norm(state.recording.microscope["pupil"] - before) > _LEAST_ABERRATION
    return state if early and changed else _with_leds(cost, state, early)


def _with_leds(cost: Cost, state: State, early: bool) -> State:
    """Fit the LEDs to the volume. A view that it could not explain is judged anew."""
    optics, withheld, level = state.recording.microscope.optics, cost.scope.withheld, state.level
    lit = np.flatnonzero(state.precision).tolist()
    step = optics.wavelength_m / optics.medium_index / optics.pixel_size_m
    step /= 2 * min(level.period or optics.pixels)
    predict = functools.partial(cost.amplitudes, state)
    fitted, precision = [view for view in lit if view not in withheld], state.precision.copy()
    found = refine(state.recording, fitted, withheld, predict, step, early)
    recording, precision[fitted], unfit = found
    views = [view for view in lit if view not in unfit]
    return state.but(recording=recording, views=views, precision=precision)


def _with_pupil(cost: Cost, state: State) -> State:
    """Fit the pupil to the volume, and move that back to where it belongs."""
    few = cost.fitted(state, _PUPIL_VIEWS).seen_from(state.level.centre_m)
    camera = few.microscope.camera(state.level.grid, state.level.period)
    views = torch.arange(len(few.views), device=few.device)
    waves = multislice(camera, state.level)(state.volume, views)
    step, x = pupil_step(few, camera, waves, state.volume)
    return state.but(recording=state.recording.plus({"pupil": step}), volume=x)


def _has_spectra(recording: Recording) -> bool:
    return recording.valid is None or 1 - recording.valid.mean() < _MOST_MASKED

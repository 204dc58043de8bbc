"""The background of a wide frame, which no single tile could tell from its share of the sample."""

import dataclasses

import numpy as np
import torch
from scipy import ndimage

from bqnpm_torch.calibrate._border import border_background, fit_plane, medium_background, unbinned
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import curves
from bqnpm_torch.calibrate._screening import binned_logs, matters
from bqnpm_torch.data import FieldStack
from bqnpm_torch.instrument._parameters import BACKGROUND
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._level import multislice
from bqnpm_torch.recon._linear import typical
from bqnpm_torch.recon._mass import _ROUNDING

# The images are binned to about so many pixels a side.
_SIDE = 256
# The sample's shadow exceeds this share of its peak, and its fringes reach so many pixels further.
_SHADOW, _FRINGES_PX = 0.05, 4
_LEAST_BARE = 0.05
# A column of the volume under this share of the typical one is haze, which a wrong background left.
_HAZE = 0.1
_SAMPLE_VIEWS = 8


def without_background(stack: FieldStack) -> tuple[FieldStack, dict[str, list]]:
    """Divide each view by the plane that its bare medium shows, if that matters, and report it."""
    recording = Recording.of(stack, torch.float32, "cpu")
    logs, binning = binned_logs(recording, _SIDE)
    planes = medium_background(logs) or border_background(logs, recording.axes)
    corrected = recording.plus(unbinned(planes, binning))
    if rest := _beside_the_sample(logs - corrected.microscope.background(binning), binning):
        corrected = corrected.plus(unbinned(rest, binning))
    background = corrected.microscope.background(binning)
    if not matters(background, logs - background):
        return stack, {}
    field = np.empty_like(stack.field)
    for view in recording.views[:, None]:
        field[view] = corrected.only(view).fields()
    return dataclasses.replace(stack, field=field), curves(corrected)


@torch.no_grad()
def background_left(part: FieldStack, earlier: Earlier) -> complex:
    """Return the logarithm of the background that a ``part`` still has, given its volume.

    Fringes reach the pixels that count as bare, which in a crowded dish is worth 2% of the mass.
    The volume predicts those fringes, so the bare pixels can now be compared with it.
    """
    if earlier.result.refractive_index.min() < earlier.result.medium_index - _ROUNDING:
        return 0j  # Only a bound at the medium's index makes the haze stand out.
    values, level = earlier.parameters | dict.fromkeys(BACKGROUND, 0.0), earlier.level
    recording = Recording.of(part, torch.float32, "cpu").but(values=values)
    recording = recording.only(recording.spread(_SAMPLE_VIEWS))
    microscope, x = recording.seen_from(level.centre_m).microscope, earlier.volume(level, recording)
    columns, views = x.sum(0).abs(), torch.arange(len(recording.views), device=x.device)
    camera = microscope.camera(level.grid, level.period, wide=True)
    data = multislice(camera, level)(x * (columns > _HAZE * typical(columns)), views)
    predicted = 1 + microscope.window(camera, microscope.focus_m)(data, views).numpy()
    delay = np.abs(np.angle(predicted))
    ratios = recording.fields() / microscope.optics.detector.measure(predicted)
    logs = np.log(ratios[delay <= np.median(delay)])
    return complex(np.median(logs.real), np.median(logs.imag))


def _beside_the_sample(logs: np.ndarray, binning: float) -> dict[str, np.ndarray] | None:
    """Fit all pixels that no view's sample covers. The lowest ones alone lie too low, by noise.

    That takes a frame which is far wider than the shadows that oblique beams cast.
    """
    shadow = ndimage.uniform_filter(logs.imag.mean(0), 3)
    sample = shadow > _SHADOW * np.quantile(shadow, 0.999)
    bare = ~ndimage.binary_dilation(sample, iterations=max(1, round(_FRINGES_PX / binning)))
    if bare.mean() < _LEAST_BARE:
        return None
    values = logs[:, bare]
    return fit_plane(values.imag, bare, np.ones(values.shape))[0] | {"gain": values.real.mean(1)}

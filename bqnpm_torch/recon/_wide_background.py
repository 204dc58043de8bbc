"""The background of a wide frame, which no single tile could tell from its share of the sample."""

import dataclasses

import numpy as np
import torch
from scipy import ndimage

from bqnpm_torch.calibrate._border import border_light, fit_plane, medium_light, unbinned
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import curves
from bqnpm_torch.calibrate._screening import binned_logs, matters
from bqnpm_torch.data import FieldStack

# The images are binned to about so many pixels a side.
_SIDE = 256
# The sample's shadow exceeds this share of its peak, and its fringes reach so many pixels further.
_SHADOW, _FRINGES_PX = 0.05, 4
_LEAST_BARE = 0.05


def without_background(stack: FieldStack) -> tuple[FieldStack, dict[str, list]]:
    """Divide each view by the plane that its bare medium shows, if that matters, and report it."""
    recording = Recording.of(stack, torch.float32, "cpu")
    logs, binning = binned_logs(recording, _SIDE)
    planes = medium_light(logs) or border_light(logs, recording.axes)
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

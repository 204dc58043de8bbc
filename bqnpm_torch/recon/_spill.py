"""The light that a sample sheds on the bare medium, where it passes for a background."""

import dataclasses

import numpy as np
import torch

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._screening import binned_logs
from bqnpm_torch.data import FieldStack
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._level import multislice
from bqnpm_torch.recon._linear import typical
from bqnpm_torch.recon._mass import _ROUNDING
from bqnpm_torch.recon._wide_background import without_background

# A column of the volume under this share of the typical one is haze, which a wrong background left.
_HAZE = 0.1
_SAMPLE_VIEWS = 8
# The logarithm of a background that is plain enough to be corrected.
_KNOWN = 1j
# As a share of the sample's mean phase: more than any fringes explain.
_MOST = 0.2


@torch.no_grad()
def spill(whole: FieldStack, part: FieldStack, earlier: Earlier) -> complex:
    """Return the logarithm of the factor that wrongly passed for the ``whole`` frame's background.

    Fringes and thin edges reach the pixels that count as bare, which in a crowded dish is worth 2%
    of the mass. So a frame full of the volume that was found in a ``part`` is given a known
    background, and what is then read off it wrongly is scaled to the whole frame's mean phase.
    """
    if earlier.result.refractive_index.min() < earlier.result.medium_index - _ROUNDING:
        return 0j  # Only a bound at the medium's index makes the haze stand out.
    recording = Recording.of(part, torch.float32, "cpu").but(values=earlier.parameters)
    recording, level = recording.only(recording.spread(_SAMPLE_VIEWS)), earlier.level
    microscope, x = recording.seen_from(level.centre_m).microscope, earlier.volume(level, recording)
    columns, views = x.sum(0).abs(), torch.arange(len(recording.views), device=x.device)
    camera = microscope.camera(level.grid, level.period, wide=True)
    data = multislice(camera, level)(x * (columns > _HAZE * typical(columns)), views)
    field = 1 + microscope.window(camera, microscope.focus_m)(data, views).numpy()
    margins = [(0, m - n) for m, n in zip(whole.field.shape[1:], field.shape[1:], strict=True)]
    field = np.pad(field * np.complex64(np.exp(_KNOWN)), [(0, 0), *margins], "symmetric")
    beams = np.asarray(whole.illumination)[recording.views]
    filled = dataclasses.replace(whole, field=field, illumination=beams, mask=None, origin=None)
    clean, background = without_background(filled)
    if "offset_rad" not in background or not (mean := _mean_phase(clean)):
        return 0j
    gain = np.log(background.get("gain", 1.0)).mean()
    share = (complex(gain, np.mean(background["offset_rad"])) - _KNOWN) / mean
    return share * _mean_phase(whole, recording.views) if abs(share) < _MOST else 0j


def _mean_phase(stack: FieldStack, views: np.ndarray | None = None) -> float:
    recording = Recording.of(stack, torch.float32, "cpu")
    return float(binned_logs(recording if views is None else recording.only(views))[0].imag.mean())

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
from bqnpm_torch.recon._wide_background import _SIDE, _beside_the_sample

# A column of the volume under this share of the typical one is haze, which a wrong background left.
_HAZE = 0.1
_SAMPLE_VIEWS = 12
# As a share of the sample's mean phase: more than any fringes explain.
_MOST = 0.2


@torch.no_grad()
def spill(whole: FieldStack, part: FieldStack, earlier: Earlier) -> complex:
    """Return the logarithm of the factor that ``flattened`` wrongly took from the ``whole`` frame.

    Fringes and thin edges reach the pixels that count as bare, which in a crowded dish is worth 2%
    of the mass. The volume that was found in a ``part`` shows how much they add, per mean phase.
    """
    recording = Recording.of(part, torch.float32, "cpu").but(values=earlier.parameters())
    recording, level = recording.only(recording.spread(_SAMPLE_VIEWS)), earlier.level
    microscope, x = recording.seen_from(level.centre_m).microscope, earlier.volume(level, recording)
    if x.real.min() < -_HAZE * typical(x):  # Without a bound at the medium, no haze stands out.
        return 0j
    columns, views = x.sum(0).abs(), torch.arange(len(recording.views), device=x.device)
    camera = microscope.camera(level.grid, level.period, wide=True)
    data = multislice(camera, level)(x * (columns > _HAZE * typical(columns)), views)
    field = part.field.copy()
    field[recording.views] = 1 + microscope.window(camera, microscope.focus_m)(data, views).numpy()
    clean = Recording.of(dataclasses.replace(part, field=field), torch.float32, "cpu")
    side = _SIDE * max(part.field.shape[1:]) // max(_SIDE, *whole.field.shape[1:])
    logs, binning = binned_logs(clean.only(recording.views), side)
    if not (bare := _beside_the_sample(logs, binning)) or not (mean := float(logs.imag.mean())):
        return 0j
    share = complex(bare["gain"].mean(), bare["offset"].mean()) / mean
    frame = Recording.of(whole, torch.float32, "cpu").only(recording.views)
    return share * float(np.mean(binned_logs(frame)[0].imag)) if abs(share) < _MOST else 0j

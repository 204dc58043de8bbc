"""The background of a wide frame, which no single tile could tell from its share of the sample."""

import dataclasses

import numpy as np
import torch

from bqnpm_torch.calibrate._border import border_light, medium_light, unbinned
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import curves
from bqnpm_torch.calibrate._screening import binned_logs, matters
from bqnpm_torch.data import FieldStack

# The images are binned to about so many pixels a side.
_SIDE = 256


def without_background(stack: FieldStack) -> tuple[FieldStack, dict[str, list]]:
    """Divide each view by the plane that its bare medium shows, if that matters, and report it."""
    recording = Recording.of(stack, torch.float32, "cpu")
    logs, binning = binned_logs(recording, _SIDE)
    lit = recording.plus(
        unbinned(medium_light(logs) or border_light(logs, recording.axes), binning)
    )
    background = lit.microscope.background(binning)
    if not matters(background, logs - background):
        return stack, {}
    field = np.empty_like(stack.field)
    for view in recording.views[:, None]:
        field[view] = lit.only(view).fields()
    return dataclasses.replace(stack, field=field), curves(lit)

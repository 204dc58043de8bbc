"""A recording's calibration, given that of an earlier one from the same microscope.

The beams, the focus, the pupil and the dust stay. The background, hot pixels and lost frames change
from one recording to the next, and are looked for again.
"""

from typing import Any

import numpy as np
import torch

from bqnpm_torch.calibrate import _frames
from bqnpm_torch.calibrate._border import border_background, covered, medium_background, unbinned
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import describe
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.calibrate._screening import binned_logs, matters, screened, without_hot_pixels
from bqnpm_torch.instrument._parameters import BACKGROUND
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._state import Baseline, State


def baseline(state: State, posed: dict[str, Any]) -> Baseline:
    """Take the first state of a run that has calibrated from nothing."""
    recording, dust = state.recording.only(np.array(state.views)), []
    if (valid := recording.valid) is not None:  # Only a spot in every frame is there to stay.
        stated = True if recording.stack.mask is None else recording.stack.mask.any(0)
        dust = np.flatnonzero(~valid.any(0) & stated).tolist()
    logs, binning = binned_logs(recording)
    readings = {
        "border": border_background(logs, recording.axes),
        "medium": medium_background(logs),
    }
    feigned = {
        way: planes
        and {name: values.tolist() for name, values in unbinned(planes, binning).items()}
        for way, planes in readings.items()
    }
    return Baseline(posed, state.misfit, state.excess, state.views, dust, feigned)


def recalibrated(stated: Recording, scope: Scope, earlier: Earlier) -> State | str:
    """Return the state that the linear fit begins with, or the reason why there is none.

    Only that fit can tell whether the calibration still holds.
    """
    values, was = earlier.parameters, earlier.baseline
    corrected = [name for name in BACKGROUND if values[name].any()]
    recording = stated.but(values=values | dict.fromkeys(BACKGROUND, 0.0))
    cleans = "frames" in scope.groups
    if earlier.binding:
        recording = without_hot_pixels(recording) if cleans else recording
        return _state(recording.only(np.array(was.views)), earlier, {})
    if was.dust:
        valid = np.ones(stated.stack.field.shape, bool)
        valid.reshape(len(valid), -1)[:, was.dust] = False
        recording = recording.masked(valid)
    recording, left_out, logs, binning, *_, planes = screened(recording, cleans)
    if recording.views.tolist() != was.views:
        return "other views are to be left out"
    if "offsets" not in scope.groups:
        return _state(recording, earlier, left_out)

    flat = logs - recording.plus(planes).microscope.background(binning)
    feigned, is_sure = was.feigned["border"], not covered(flat.imag)
    if not is_sure and was.feigned.get("medium") and (bare := medium_background(logs)):
        planes, feigned, is_sure = unbinned(bare, binning), was.feigned["medium"], True
    planes = {name: array - feigned[name] for name, array in planes.items()}
    if corrected and not is_sure:
        return "the frames show too little of the medium to read their background off"
    recording = recording.plus({name: planes[name] for name in corrected})
    # Of the rest, the volume could take up what all views share, and only that would go unseen.
    rest = {name: array.mean(0) for name, array in planes.items() if name not in corrected}
    known = recording.microscope.background(binning)
    more = recording.plus(rest).microscope.background(binning) - known
    if is_sure and matters(more, logs - known):
        return "the background has changed"
    return _state(recording, earlier, left_out)


def _state(recording: Recording, earlier: Earlier, left_out: dict[int, str]) -> State:
    was, level = earlier.calibration, earlier.level
    precision = np.zeros(len(recording.stack.field))
    precision[recording.views] = used = _frames.precision(recording.fields())
    report = describe(recording, was["corrected"], used, left_out)
    stays = ["axis_offset_px", *["left_out", "left_out_because"] * earlier.binding]
    absorbs = earlier.result.extinction is not None  # That is all that this volume has to tell.
    dtype = recording.dtype.to_complex() if absorbs else recording.dtype
    volume = torch.full((), 1j if absorbs else 0, dtype=dtype, device=recording.device)
    return State(
        recording=recording.on_all_views(),
        views=recording.views.tolist(),
        precision=precision,
        calibration=report | {name: was[name] for name in stays if name in was},
        level=level,
        volume=volume.expand(level.grid.shape),
    )

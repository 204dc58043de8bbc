"""What a calibration found, in plain values and a user's units."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bqnpm_torch._zernike import mode_names
from bqnpm_torch.calibrate._groups import OF_BACKGROUND
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.instrument._parameters import BACKGROUND


def frame_numbers(recording: Recording) -> np.ndarray:
    """Return the number that each view of the stack has in its file."""
    origin = recording.stack.origin
    return np.arange(len(recording.stack.field)) if origin is None else np.array(origin.views)


def describe(
    recording: Recording,
    groups: Iterable[str],
    precision: np.ndarray,
    left_out: dict[int, str],
    axis_px: float = 0.0,
) -> dict[str, Any]:
    """Return the summary's ``calibration``. Pairs of numbers are along y and x."""
    numbers, stack, microscope = frame_numbers(recording), recording.stack, recording.microscope
    reasons = {int(numbers[place]): why for place, why in left_out.items()}
    reasons |= dict.fromkeys(stack.origin.left_out if stack.origin else (), "no valid pixel")
    unmasked = np.ones(stack.field.shape, bool) if stack.mask is None else stack.mask
    masked = 0 if recording.mask is None else np.count_nonzero(unmasked & ~recording.mask)
    # A background that was read off the frames' borders is corrected without being fitted.
    background = zip(OF_BACKGROUND, BACKGROUND, strict=True)
    names = [*groups, *(group for group, name in background if microscope[name].any())]
    report: dict[str, Any] = {
        "corrected": [name for name in dict.fromkeys(names) if name != "focus"],
        "left_out": sorted(reasons),
        "left_out_because": [reasons[number] for number in sorted(reasons)],
        "masked_pixels": int(masked),
    }
    report = with_pupil(report, recording)
    if microscope.rotates:
        report["axis_offset_px"] = microscope.axis_px + axis_px
        report["axis_roll_deg"] = math.degrees(float(microscope["roll"]))
    per_view = {"view": numbers[recording.views].tolist()} | curves(recording)
    return report | {"per_view": per_view | {"noise_factor": (precision**-0.5).round(5).tolist()}}


def with_pupil(report: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """Return the summary's ``calibration``, with the pupil that the recording now has."""
    names = [name for name in report["corrected"] if name != "pupil"]
    names += ["pupil"] * bool(recording.microscope["pupil"].any())
    return report | {"corrected": names, "pupil": pupil_modes(recording)}


def pupil_modes(recording: Recording) -> dict[str, float]:
    """Return the aberration's coefficients by name, in radians rms."""
    amounts = recording.microscope["pupil"].round(4).tolist()
    return dict(zip(mode_names(len(recording.pixels)), amounts, strict=True))


def curves(recording: Recording) -> dict[str, list[Any]]:
    """Return what is corrected, view by view."""
    microscope = recording.microscope
    found = {
        "shift_px": microscope["shift"],
        "angle_deg": np.degrees(microscope["angle"]),
        "illumination": microscope["beam"],
        "offset_rad": np.angle(np.exp(1j * microscope["offset"])),
        "ramp_rad": microscope["ramp"] * recording.pixels,
    }
    found = {name: values for name, values in found.items() if values.any()}
    found |= {"gain": np.exp(microscope["gain"])} if microscope["gain"].any() else {}
    return {name: values.round(5).tolist() for name, values in found.items()}

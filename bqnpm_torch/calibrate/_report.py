"""What a calibration found, in plain values and a user's units."""

import math
from typing import Any

import numpy as np

from bqnpm_torch.calibrate._recording import Recording


def frame_numbers(recording: Recording) -> np.ndarray:
    """Return the number that each view of the stack has in its file."""
    origin = recording.stack.origin
    return np.arange(len(recording.stack.field)) if origin is None else np.array(origin.views)


def describe(
    recording: Recording,
    amounts: dict[str, np.ndarray],
    precision: np.ndarray,
    left_out: dict[int, str],
) -> dict[str, Any]:
    """Return the summary's ``calibration``. Pairs of numbers are along y and x."""
    numbers, stack = frame_numbers(recording), recording.stack
    reasons = {int(numbers[place]): why for place, why in left_out.items()}
    reasons |= dict.fromkeys(stack.origin.left_out if stack.origin else (), "no valid pixel")
    unmasked = np.ones(stack.field.shape, bool) if stack.mask is None else stack.mask
    masked = 0 if recording.mask is None else np.count_nonzero(unmasked & ~recording.mask)
    # Light that was read off the frames' borders is corrected without being fitted.
    light = {"ramps": "ramp_x", "offsets": "offset", "gains": "gain"}
    names = [*amounts, *(name for name, error in light.items() if recording[error].any())]
    report: dict[str, Any] = {
        "corrected": [name for name in dict.fromkeys(names) if name != "focus"],
        "left_out": sorted(reasons),
        "left_out_because": [reasons[number] for number in sorted(reasons)],
        "masked_pixels": int(masked),
    }
    if recording.rotates:
        report["axis_offset_px"] = recording.axis_px + float(amounts.get("axis", [0])[0])
        report["axis_roll_deg"] = math.degrees(recording["roll"][0])
    per_view = {"view": numbers[recording.views].tolist()} | curves(recording)
    return report | {"per_view": per_view | {"noise_factor": (precision**-0.5).round(5).tolist()}}


def curves(recording: Recording) -> dict[str, list[Any]]:
    """Return what is corrected, view by view."""

    def along(prefix: str) -> np.ndarray:
        return np.stack([recording[f"{prefix}_{axis}"] for axis in recording.axes], 1)

    found = {
        "shift_px": along("shift"),
        "angle_deg": np.degrees(recording["angle"]),
        "illumination": along("beam"),
        "offset_rad": np.angle(np.exp(1j * recording["offset"])),
        "ramp_rad": along("ramp") * recording.pixels,
    }
    found = {name: values for name, values in found.items() if values.any()}
    found |= {"gain": np.exp(recording["gain"])} if recording["gain"].any() else {}
    return {name: values.round(5).tolist() for name, values in found.items()}

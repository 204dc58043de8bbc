"""Mistakes in a file that would otherwise give a wrong volume without a word."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bqnpm_torch.data._pixels import usable
from bqnpm_torch.data._readers import frames
from bqnpm_torch.data._readers.frames import Frame
from bqnpm_torch.errors import InputError

# Long enough for microwaves and ultrasound; every wavelength of light in µm or nm is above it.
_WAVELENGTHS_M = (1e-11, 0.1)
_SAMPLED_VIEWS, _SAMPLED_LINES = 8, 128
# A little beyond the gains that calibration mends.
_AMPLITUDES = (0.4, 2.5)
_INTENSITIES = (0.1, 10)
# Far above the delay of a cell, and below one radian written in degrees.
_LARGEST_DELAY_RAD = 50


def check_lengths(wavelength_m: float, pixel_size_m: float) -> None:
    if not _WAVELENGTHS_M[0] <= wavelength_m < _WAVELENGTHS_M[1]:
        raise InputError(
            f"wavelength_m={wavelength_m:g} has the wrong unit: it is in metres, "
            "so 532 nm is 532e-9"
        )
    if not pixel_size_m > 0:
        raise InputError(f"pixel_size_m must be positive, got {pixel_size_m:g}")


def sample(views: range) -> range:
    """Return the views to judge by. Each verdict is their median, which a few bad frames leave."""
    return views[:: max(1, len(views) // _SAMPLED_VIEWS)]


def check_fields(sampled: Iterable[Frame], scale_rad: float | None, phase_only: bool) -> None:
    """Check that a phase is in radians, and that a field is divided by its background."""
    seen = defaultdict(list)
    for frame in sampled:
        for name, value in _measures(frame, 1.0 if scale_rad is None else scale_rad):
            seen[name].append(value)
    typical = defaultdict(float, {name: float(np.median(values)) for name, values in seen.items()})
    # Wrapped or not, a sampled phase in radians steps by about a whole turn, or by little.
    if typical["jumps"] > 0.002:
        raise InputError(
            f"the phase steps by up to {max(seen['step']):.3g} between pixels, so it is not in "
            "radians; set phase_scale_rad (0.0174533 for degrees)"
        )
    if scale_rad is None and typical["span"] > _LARGEST_DELAY_RAD:
        raise InputError(
            f"the phase spans {typical['span']:.3g}, so it may not be in radians; "
            "set phase_scale_rad (0.0174533 for degrees, 1 for radians)"
        )
    if typical["negative"] > 0.01:
        raise InputError("the amplitude has negative values; are amplitude and phase swapped?")
    if not phase_only and not _AMPLITUDES[0] < typical.get("amplitude", 1) < _AMPLITUDES[1]:
        raise InputError(
            f"the median amplitude is {typical['amplitude']:.3g}, not about 1: the total field "
            "must be divided by the background (set background_path, or phase_only=true)"
        )
    if (turns := max(typical["turns0"], typical["turns1"])) > 1.5:
        raise InputError(
            f"the phase climbs by {turns:.1f} turns across the image: the field "
            "must be divided by the background (set background_path)"
        )


def check_intensities(sampled: Iterable[Frame]) -> float:
    """Check bright-field intensities, and return their typical level."""
    levels, negative, divided = [], [], False
    for frame in sampled:
        lines = _lines(frame, -1)
        values, divided = frames.image(lines, 1.0), "background" in frame
        if (values := values[np.isfinite(values) & (lines.get("mask", 1) != 0)]).size:
            levels.append(np.median(values))
            negative.append(np.mean(values < 0))
    if not levels:
        return 1.0
    if min(negative) > 0.1:
        raise InputError(
            "the intensities are often negative; they must be the brightness itself, with nothing "
            "but a dark frame subtracted (for a phase, set content=phase)"
        )
    if divided and (max(levels) < _INTENSITIES[0] or np.median(levels) > _INTENSITIES[1]):
        raise InputError(
            f"the intensities are {np.median(levels):.3g} times their background, not about equal "
            "to it; give the background in the images' own units, or leave it out"
        )
    return float(np.median(levels))


def _measures(frame: Frame, scale_rad: float) -> Iterator[tuple[str, Any]]:
    for axis in range(next(iter(frame.values())).ndim):
        lines = _lines(frame, axis)
        field = frames.image(lines, scale_rad)
        if not (valid := usable(field) & (lines.get("mask", 1) != 0)).any():
            continue
        yield "amplitude", np.median(np.abs(field[valid]))
        steps = np.angle(field * np.roll(field, 1, -1).conj())[valid]
        if (steps := steps[np.isfinite(steps)]).size:
            yield f"turns{axis}", abs(np.median(steps)) * field.shape[-1] / (2 * np.pi)
        if "amplitude" in lines:
            yield "negative", np.mean(lines["amplitude"] < 0)
        if "phase" in lines:
            phase = np.where(valid, frames.delay(lines, scale_rad), np.nan)
            yield "span", np.ptp(phase[valid])
            steps = np.abs(np.diff(phase))
            if (steps := steps[steps > 0]).size:
                yield from [("jumps", np.mean(steps > 2.5 * np.pi)), ("step", steps.max())]


def _lines(frame: Frame, axis: int) -> Frame:
    """Return some whole lines of a frame along ``axis``, which becomes their last."""
    lines = {key: np.atleast_2d(np.moveaxis(array, axis, -1)) for key, array in frame.items()}
    return {key: array[:: max(1, len(array) // _SAMPLED_LINES)] for key, array in lines.items()}

"""Mistakes in a file that would otherwise give a wrong volume without a word."""

import numpy as np

from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.errors import InputError

# Long enough for microwaves and ultrasound; every wavelength of light in µm or nm is above it.
_WAVELENGTHS_M = (1e-11, 0.1)
_SAMPLED_VIEWS = 8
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


def check_radians(phase: np.ndarray, scale_is_stated: bool) -> None:
    """Wrapped or not, a sampled phase in radians steps by about a whole turn, or by little."""
    steps = np.abs(np.diff(_some(phase), axis=-1))
    steps = steps[steps > 0]
    if steps.size and (steps > 2.5 * np.pi).mean() > 0.002:
        raise InputError(
            f"the phase steps by up to {steps.max():.3g} between pixels, so it is not in radians; "
            "set phase_scale_rad (0.0174533 for degrees)"
        )
    spans = [np.ptp(view[np.isfinite(view)]) for view in _some(phase) if np.isfinite(view).any()]
    if not scale_is_stated and spans and np.median(spans) > _LARGEST_DELAY_RAD:
        raise InputError(
            f"the phase spans {np.median(spans):.3g}, so it may not be in radians; "
            "set phase_scale_rad (0.0174533 for degrees, 1 for radians)"
        )


def check_amplitude(amplitude: np.ndarray) -> None:
    if (_some(amplitude) < 0).mean() > 0.01:
        raise InputError("the amplitude has negative values; are amplitude and phase swapped?")


def check_divided_by_background(stack: FieldStack) -> None:
    field = _some(stack.field)
    valid = np.ones(field.shape, dtype=bool) if stack.mask is None else _some(stack.mask)
    amplitude = np.median(np.abs(field[valid]))
    if not stack.phase_only and not 0.6 < amplitude < 1.6:
        raise InputError(
            f"the median amplitude is {amplitude:.3g}, not about 1: the total field must be "
            "divided by the background (set background_path, or phase_only=true)"
        )
    for axis in range(1, field.ndim):
        steps = np.angle(field * np.roll(field, 1, axis).conj())
        turns = [
            abs(np.median(view[keep])) * field.shape[axis] / (2 * np.pi)
            for view, keep in zip(steps, valid, strict=True)
        ]
        if np.median(turns) > 1.5:
            raise InputError(
                f"the phase climbs by {np.median(turns):.1f} turns across the image: the field "
                "must be divided by the background (set background_path)"
            )


def _some(images: np.ndarray) -> np.ndarray:
    return images[:: max(1, len(images) // _SAMPLED_VIEWS)]

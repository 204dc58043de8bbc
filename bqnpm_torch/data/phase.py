"""The complex phase of a field: the data of the Rytov approximation."""

import numpy as np

from bqnpm_torch.data._pixels import border, fill_from_neighbours, usable


def complex_phase(field: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Return ``log|u| + i·phase``, with the phase of each view unwrapped.

    Unwrapping leaves a multiple of 2π open. It is chosen so that the phase is near zero along
    the image's border, which is taken to show the medium.

    Args:
        field: Fields divided by the background, ``(views, x)`` or ``(views, y, x)``.
        mask: ``True`` where a pixel is valid. The others, and those that are zero or not finite,
            take the value of the nearest valid one; a view without any comes out as zero.
    """
    field = np.asarray(field)
    if field.ndim not in (2, 3):
        raise ValueError(f"field must be (views, x) or (views, y, x), got shape {field.shape}")
    field = field.astype(np.result_type(field.dtype, np.complex64), copy=False)
    valid = usable(field) if mask is None else usable(field) & np.asarray(mask, dtype=bool)
    result = np.empty(field.shape, field.dtype)
    edge = border(field.shape[1:])
    for index, view in enumerate(fill_from_neighbours(field, valid)):
        phase = _unwrap(np.angle(view).astype(np.float64))
        phase -= 2 * np.pi * np.round(np.median(phase[edge]) / (2 * np.pi))
        result[index] = np.log(np.abs(view)) + 1j * phase
    return result


def _unwrap(phase: np.ndarray) -> np.ndarray:
    if phase.ndim == 1 or 1 in phase.shape:
        return np.unwrap(phase.ravel()).reshape(phase.shape)
    if np.ptp(phase) < np.pi:
        return phase
    from skimage.restoration import unwrap_phase  # Slow to import, and often not needed.

    # The algorithm breaks ties at random; a seed makes runs repeatable.
    return unwrap_phase(phase, rng=0)

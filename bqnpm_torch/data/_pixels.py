"""Which pixels of a stack of images can be used, and what stands in for the others."""

import numpy as np


def usable(field: np.ndarray) -> np.ndarray:
    """Mark the pixels that are finite and, in a complex field, have a phase: they are not zero."""
    return np.isfinite(field) & (field != 0) if np.iscomplexobj(field) else np.isfinite(field)


def fill_from_neighbours(field: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Give each invalid pixel the nearest valid value of its view, or 1 if there is none."""
    if valid.all():
        return field
    from scipy import ndimage  # Slow to import, and seldom needed.

    filled = field.copy()
    for view, keep in zip(filled, valid, strict=True):
        if not keep.any():
            view[...] = 1
        elif not keep.all():
            nearest = ndimage.distance_transform_edt(
                ~keep, return_distances=False, return_indices=True
            )
            view[...] = view[tuple(nearest)]
    return filled


def border(shape: tuple[int, ...]) -> np.ndarray:
    """Mark the outer twentieth of an image, on every side."""
    edge = np.ones(shape, dtype=bool)
    widths = [max(1, size // 20) for size in shape]
    edge[tuple(slice(width, -width) for width in widths)] = False
    return edge

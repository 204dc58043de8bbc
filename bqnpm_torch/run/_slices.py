"""The central planes of a volume."""

import numpy as np


def central_slices(volume: np.ndarray) -> dict[str, np.ndarray]:
    """Return the three orthogonal planes through the centre; a 2D volume is its own."""
    if volume.ndim == 2:
        return {"": volume}
    z, y, x = (n // 2 for n in volume.shape)
    return {"x–y": volume[z], "x–z": volume[:, y], "y–z": volume[:, :, x]}


def strip(volume: np.ndarray) -> np.ndarray:
    """Return the central slices side by side, scaled to the unit interval."""
    planes = list(central_slices(volume).values())
    height, low = max(len(plane) for plane in planes), min(plane.min() for plane in planes)
    joined = np.hstack([np.pad(p[::-1] - low, ((0, height - len(p)), (0, 1))) for p in planes])
    return joined / (joined.max() or 1)

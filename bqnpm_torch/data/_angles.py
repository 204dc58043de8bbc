"""Rotation angles and illumination vectors, given as values or in a file."""

import os
import re

import numpy as np
from numpy.typing import ArrayLike

from bqnpm_torch.data import _npz
from bqnpm_torch.data._files import PathLike, decoding, existing_file
from bqnpm_torch.data._text import read_table
from bqnpm_torch.errors import InputError

_OTHER_UNIT = {
    "rotation_rad": (r"(?<![a-z])deg(rees?)?(?![a-z])|°", "degrees", "rotation_deg"),
    "rotation_deg": (r"(?<![a-z])rad(ians?)?(?![a-z])", "radians", "rotation_rad"),
}


def read_list(name: str, source: ArrayLike | PathLike) -> ArrayLike:
    """Return the values of setting ``name``, reading them if ``source`` is a path."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = existing_file(source)
    if path.suffix.lower() == ".npy":
        with decoding(path, "a NumPy file"):
            return _npz.load_array(path)
    table = read_table(path)
    if name not in _OTHER_UNIT:
        return _without_row_numbers(table.values)
    other, unit, setting = _OTHER_UNIT[name]
    own = _OTHER_UNIT[setting][0]
    if re.search(other, table.header, re.I) and not re.search(own, table.header, re.I):
        raise InputError(f"{path} says that it holds {unit}: give it as {setting}")
    return _without_row_numbers(table.values)


def rotation_rad(name: str, values: np.ndarray) -> np.ndarray:
    """Return one angle per view from the values of ``rotation_rad`` or ``rotation_deg``."""
    angles = np.atleast_1d(np.squeeze(values))
    if angles.ndim != 1:
        raise InputError(f"{name} must be one row or one column, got shape {values.shape}")
    if name == "rotation_rad":
        return angles
    if len(angles) > 2 and np.ptp(angles) <= 2.2 * np.pi:
        raise InputError(
            f"rotation_deg spans only {np.ptp(angles):.3g}, which looks like radians: "
            "give them as rotation_rad"
        )
    return np.deg2rad(angles if np.ptp(angles) <= 720 else angles % 360)


def _without_row_numbers(values: np.ndarray) -> np.ndarray:
    first = values[:, 0]
    numbered = min(values.shape) > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return values[:, 1:] if numbered else values

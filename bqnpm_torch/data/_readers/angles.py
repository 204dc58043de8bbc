"""Rotation angles and illumination vectors, given as values or in a file."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bqnpm_torch._files import PathLike, decoding, existing_file
from bqnpm_torch.data._readers import npz
from bqnpm_torch.data._readers.text import Table, read_table
from bqnpm_torch.errors import InputError

_OTHER_UNIT = {
    "rotation_rad": (r"(?<![a-z])deg(rees?)?(?![a-z])|°", "degrees", "rotation_deg"),
    "rotation_deg": (r"(?<![a-z])rad(ians?)?(?![a-z])", "radians", "rotation_rad"),
}
_ANGLE = re.compile(r"angle|theta|phi|rotation|deg|rad")
_COUNTER = re.compile(r"(view|frame|image|no|nr|n|i)$|.*(index|idx|number)$")
_AXIS = re.compile(r"[a-z]?_?([xyz])")


def read_list(name: str, source: ArrayLike | PathLike) -> ArrayLike:
    """Return the values of setting ``name``, reading them if ``source`` is a path."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = existing_file(source)
    if path.suffix.lower() == ".npy":
        with decoding(path, "a NumPy file"):
            return npz.load_array(path)
    table = read_table(path)
    return _angles(name, path, table) if name in _OTHER_UNIT else _vectors(table)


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


def _angles(name: str, path: Path, table: Table) -> np.ndarray:
    other, unit, setting = _OTHER_UNIT[name]
    own = _OTHER_UNIT[setting][0]
    if re.search(other, table.header, re.I) and not re.search(own, table.header, re.I):
        raise InputError(f"{path} says that it holds {unit}: give it as {setting}")
    values, headings = table.values, table.headings
    if len(headings) == values.shape[1]:
        named = [i for i, h in enumerate(headings) if _ANGLE.search(h) and not _COUNTER.match(h)]
        if len(named) > 1:
            named = [index for index in named if re.search(own, headings[index])]
        if len(named) == 1:
            return values[:, named[0]]
    counts = len(values) > 1 == values.shape[1] and (np.diff(values[:, 0]) == 1).all()
    if counts and headings and _COUNTER.match(headings[0]):
        raise InputError(f"{path} holds only the column {headings[0]!r}, and no angles")
    return _without_row_numbers(values)


def _vectors(table: Table) -> np.ndarray:
    """Put columns that are headed x, y and z, or kx and so on, in the volume's order."""
    matches = [_AXIS.fullmatch(heading) for heading in table.headings]
    column = {match[1]: index for index, match in enumerate(matches) if match}
    if len(matches) == table.values.shape[1] and {"z", "x"} <= set(column):
        return table.values[:, [column[axis] for axis in "zyx" if axis in column]]
    return _without_row_numbers(table.values)


def _without_row_numbers(values: np.ndarray) -> np.ndarray:
    first = values[:, 0]
    numbered = min(values.shape) > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return values[:, 1:] if numbered else values

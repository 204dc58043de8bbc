"""Series of the qpimage package: HDF5 with one group, ``qpi_N``, per view."""

import re
from pathlib import Path

import h5py
import numpy as np

from bqnpm_torch.data._readers.variables import check_fits
from bqnpm_torch.errors import InputError

_CONSTANTS = {
    "wavelength": "wavelength_m",
    "pixel size": "pixel_size_m",
    "medium index": "medium_index",
    "numerical aperture": "na",
}


def is_series(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "qpi_0" in file


def load(path: Path) -> dict[str, np.ndarray]:
    with h5py.File(path, "r") as file:
        count = sum(bool(re.fullmatch(r"qpi_\d+", name)) for name in file)
        names = [f"qpi_{index}" for index in range(count)]
        if absent := [name for name in names if name not in file]:
            raise InputError(f"{path}: the series lacks its image {absent[0]}")
        images = [file[name] for name in names]
        check_fits(path, count * images[0]["phase/raw"].size)
        values = {
            "amplitude": np.stack([_corrected(image["amplitude"], np.divide) for image in images]),
            "phase": np.stack([_corrected(image["phase"], np.subtract) for image in images]),
        }
        for theirs, ours in {**_CONSTANTS, "angle": "rotation_rad"}.items():
            stated = np.array([image.attrs.get(theirs, np.nan) for image in images], dtype=float)
            if np.isnan(stated).any():
                continue
            if theirs in _CONSTANTS and not np.allclose(stated, stated[0], rtol=1e-6, atol=0):
                raise InputError(f"{path}: the images differ in their {theirs}")
            values[ours] = stated[0] if theirs in _CONSTANTS else stated
        return values


def _corrected(group: h5py.Group, remove: np.ufunc) -> np.ndarray:
    """Remove every stored background, measured or fitted, from the raw image."""
    image = group["raw"][()]
    for background in group.get("bg_data", {}).values():
        image = remove(image, background[()])
    return image

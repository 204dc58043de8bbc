"""Series of the qpimage package: HDF5 with one group, ``qpi_N``, per view."""

import re
from pathlib import Path

import h5py
import numpy as np

from bqnpm_torch.data._readers.stored import Region, Stored, Variables, held, lazy, stacked
from bqnpm_torch.errors import InputError

_CONSTANTS = {
    "wavelength": "wavelength_m",
    "pixel size": "pixel_size_m",
    "medium index": "medium_index",
    "numerical aperture": "na",
}


def is_series(node: h5py.HLObject) -> bool:
    return isinstance(node, h5py.Group) and "qpi_0" in node


def variables(path: Path, series: h5py.Group) -> Variables:
    count = sum(bool(re.fullmatch(r"qpi_\d+", name)) for name in series)
    names = [f"qpi_{index}" for index in range(count)]
    if absent := [name for name in names if name not in series]:
        raise InputError(f"{path}: the series lacks its image {absent[0]}")
    images = [series[name] for name in names]
    found = {
        key: stacked([_corrected(image[key], remove) for image in images])
        for key, remove in (("phase", np.subtract), ("amplitude", np.divide))
    }
    # A focus keeps its own name, which draws a warning: it is not measured from our centre.
    for theirs, ours in {**_CONSTANTS, "angle": "rotation_rad", "focus": "focus"}.items():
        stated = np.array([image.attrs.get(theirs, np.nan) for image in images], dtype=float)
        if np.isnan(stated).any() or (theirs == "focus" and not stated.any()):
            continue
        if theirs in _CONSTANTS and not np.allclose(stated, stated[0], rtol=1e-6, atol=0):
            raise InputError(f"{path}: the images differ in their {theirs}")
        found[ours] = held(stated[0] if theirs in _CONSTANTS else stated)
    return found


def _corrected(group: h5py.Group, remove: np.ufunc) -> Stored:
    """The raw image, without any of its stored backgrounds, measured or fitted."""

    def fetch(region: Region) -> np.ndarray:
        image = group["raw"][region].astype(dtype)
        for background in group.get("bg_data", {}).values():
            image = remove(image, background[region])
        return image

    dtype = np.result_type(group["raw"].dtype, np.float32)
    return lazy(group["raw"].shape, dtype, fetch)

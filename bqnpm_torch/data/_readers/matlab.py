"""MATLAB files. Arrays come back with the axes that MATLAB shows, whatever the version.

A field of a struct is named as in MATLAB: ``setup.lambda``.
"""

import math
from collections.abc import Collection, Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from bqnpm_torch.data._readers.hdf5 import dataset_names, read_dataset
from bqnpm_torch.data._readers.variables import Variables, check_fits
from bqnpm_torch.errors import InputError


def load_v5(path: Path, names: Collection[str]) -> Variables:
    with path.open("rb") as file:
        check_fits(path, max((math.prod(shape) for _, shape, _ in whosmat(file)), default=0))
        content = loadmat(file)
    arrays = {
        name: array
        for key, value in content.items()
        if not key.startswith("__")
        for name, array in _flatten(key, value)
    }
    return Variables({name: arrays[name] for name in names if name in arrays}, list(arrays))


def _flatten(name: str, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            yield from _flatten(f"{name}.{member}", np.asarray(value[member].item()))
    else:
        yield name, value


def load_v73(path: Path, names: Collection[str]) -> Variables:
    with h5py.File(path, "r") as file:
        stored = {key.replace("/", "."): file[key] for key in dataset_names(file) if key[0] != "#"}
        found = {name: _read(path, name, stored[name]) for name in names if name in stored}
        return Variables(found, list(stored))


def _read(path: Path, name: str, dataset: h5py.Dataset) -> np.ndarray:
    # Both are stored as integers that would pass for values: a shape, and character codes.
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        raise InputError(f"{path}: {name} is text, not a number")
    # MATLAB is column-major, so HDF5 sees its axes in reverse.
    return read_dataset(path, dataset).T

"""Our own HDF5 file of fields, and any other with arrays under known names."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

import h5py
import numpy as np

from bqnpm_torch._files import PathLike, as_path, atomic
from bqnpm_torch.data._readers.variables import Variables, check_fits
from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.errors import InputError

_FORMAT = "bqnpm-fields"
_VERSION = 1


def write_fields(path: PathLike, stack: FieldStack) -> None:
    """Save ``stack`` as HDF5, one data set per attribute. The file appears whole or not at all."""
    with atomic(as_path(path)) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(format=_FORMAT, version=_VERSION)
        for name in (field.name for field in dataclasses.fields(stack)):
            if (value := getattr(stack, name)) is not None:
                file.create_dataset(name, data=value, fletcher32=np.ndim(value) > 0)


def load(path: Path, names: Collection[str]) -> Variables:
    with h5py.File(path, "r") as file:
        if str(file.attrs.get("format")) == _FORMAT and file.attrs["version"] > _VERSION:
            raise InputError(
                f"{path} has format version {file.attrs['version']}, and this release reads up to "
                f"{_VERSION}; upgrade bqnpm-torch"
            )
        found = {}
        for name in names:
            parent, _, leaf = name.rpartition("/")
            owner = file.get(parent or "/")
            if isinstance(file.get(name), h5py.Dataset):
                found[name] = read_dataset(path, file[name])
            elif owner is not None and leaf in owner.attrs:
                found[name] = np.asarray(owner.attrs[leaf])
        return Variables(found, [*dataset_names(file), *file.attrs])


def read_dataset(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    check_fits(path, dataset.size)
    values = np.asarray(dataset[()])
    # h5py knows only its own names for the two parts, r and i.
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values


def dataset_names(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [name for name in names if isinstance(file[name], h5py.Dataset)]

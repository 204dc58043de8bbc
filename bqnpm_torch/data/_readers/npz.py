"""NumPy's NPZ archives and NPY arrays. Nothing is unpickled."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from bqnpm_torch.data._readers.variables import Variables, check_fits
from bqnpm_torch.errors import InputError


def load(path: Path, names: Collection[str]) -> Variables:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        found = {}
        for name in set(names) & set(archive.files):
            with archive.zip.open(f"{name}.npy") as member:
                check_fits(path, _size(member))
            with _refusing_objects(f"{path}: {name}"):
                found[name] = archive[name]
        return Variables(found, archive.files)


def load_array(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        check_fits(path, _size(file))
    with _refusing_objects(str(path)):
        return np.load(path, allow_pickle=False)


def _size(file: IO[bytes]) -> int:
    major, _ = npy.read_magic(file)
    shape, *_ = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return math.prod(shape)


@contextmanager
def _refusing_objects(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{what} holds pickled Python objects, which are never loaded; save plain numbers"
        ) from error

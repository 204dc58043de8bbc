"""NumPy's NPZ archives and NPY arrays. Nothing is unpickled."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bqnpm_torch.data._files import Variables
from bqnpm_torch.errors import InputError


def load(path: Path, names: Collection[str]) -> Variables:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        found = {}
        for name in set(names) & set(archive.files):
            with _refusing_objects(f"{path}: {name}"):
                found[name] = archive[name]
        return Variables(found, archive.files)


def load_array(path: Path) -> np.ndarray:
    with _refusing_objects(str(path)):
        return np.load(path, allow_pickle=False)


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

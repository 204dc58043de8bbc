"""Choose the reader from a file's first bytes: extensions are not to be trusted."""

from collections.abc import Callable, Mapping
from pathlib import Path

import h5py
import numpy as np

from bqnpm_torch._files import PathLike, as_path, decoding, existing_file
from bqnpm_torch.data._readers import hdf5, matlab, npz, qpimage, tiff
from bqnpm_torch.data._readers.variables import Variables
from bqnpm_torch.errors import InputError

_SIGNATURES = {
    b"PK": "NPZ",
    b"\x93NUMPY": "NPY",
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB 5": "MATLAB v5",
    b"\x89HDF": "HDF5",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
}
_CONTAINERS: dict[str, Callable[[Path, list[str]], Variables]] = {
    "NPZ": npz.load,
    "HDF5": hdf5.load,
    "MATLAB v5": matlab.load_v5,
    "MATLAB v7.3": matlab.load_v73,
}


def load(path: PathLike, stored_as: Mapping[str, str]) -> Variables:
    """Read what a file holds of the keys of ``stored_as``, whose values are its names for them.

    A file that is one nameless array, or a folder of TIFF files, gives it as ``images``.
    """
    path, kind = _identify(path)
    with decoding(path, f"a valid {kind} file"):
        if kind not in _CONTAINERS:
            found = {"images": load_images(path)}
            if kind == "TIFF" and (pixel_size_m := tiff.pixel_size_m(path)):
                found["pixel_size_m"] = np.asarray(pixel_size_m)
            return Variables(found, [])
        if kind == "HDF5" and qpimage.is_series(path):
            return Variables(qpimage.load(path), [])
        stored = _CONTAINERS[kind](path, list(stored_as.values()))
    found = {key: stored.found[name] for key, name in stored_as.items() if name in stored.found}
    return Variables(found, stored.names)


def load_images(path: PathLike) -> np.ndarray:
    """Read a TIFF stack, a folder of TIFF files or an NPY array."""
    path, kind = _identify(path)
    if kind in _CONTAINERS:
        raise InputError(f"{path} is {kind}, where a TIFF or NPY file is expected")
    with decoding(path, f"a valid {kind} file"):
        return tiff.load(path) if kind == "TIFF" else npz.load_array(path)


def _identify(path: PathLike) -> tuple[Path, str]:
    if (folder := as_path(path)).is_dir():
        return folder, "TIFF"
    path = existing_file(path)
    with path.open("rb") as file:
        start = file.read(16)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return path, kind
    if h5py.is_hdf5(path):  # Behind a user block.
        return path, "MATLAB v7.3" if path.suffix.lower() == ".mat" else "HDF5"
    if start.startswith((b"\xfd7zXZ", b"\x1f\x8b", b"]\0\0")):
        raise InputError(f"{path} is a compressed archive; unpack it first")
    raise InputError(f"{path} is not an HDF5, NPZ, NPY, MATLAB (v5 to v7.3) or TIFF file")

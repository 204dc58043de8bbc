"""NumPy's NPZ archives and NPY arrays. Nothing is unpickled."""

import os
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from bqnpm_torch._files import decoding
from bqnpm_torch.data._readers.stored import Contents, Region, Stored, not_numbers, raw
from bqnpm_torch.errors import InputError


def open_archive(path: Path, files: ExitStack) -> Contents:
    archive = files.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(f"{path} is a ZIP archive without NumPy arrays; unpack it first")
    used: set[IO[bytes]] = set()

    def variable(member: zipfile.ZipInfo) -> Stored | str:
        stream = files.enter_context(archive.open(member))
        if isinstance(array := _array(stream), str):
            return array

        def fetch(region: Region) -> np.ndarray:
            used.add(stream)
            return array.fetch(region)

        return replace(array, fetch=fetch)

    def verify(failure: object, *_: object) -> None:
        """A member's checksum is compared when its end is reached."""
        with decoding(path, "a valid NPZ file"):
            for stream in () if failure else used:
                stream.seek(0, os.SEEK_END)

    contents = Contents({member.filename[:-4]: variable(member) for member in members})
    files.push(verify)
    return contents


def open_array(path: Path, files: ExitStack) -> Contents:
    array = _array(files.enter_context(path.open("rb")))
    if isinstance(array, str):
        raise InputError(f"{path} is {array}; save plain numbers")
    return Contents({}, images=array)


def _array(stream: IO[bytes]) -> Stored | str:
    major, _ = npy.read_magic(stream)
    header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, column_major, dtype = header(stream)
    if dtype.hasobject:
        return "pickled Python objects, which are never loaded"
    if other := not_numbers(dtype):
        return other
    array = raw(stream, stream.tell(), shape[::-1] if column_major else shape, dtype)
    return array.transposed() if column_major else array

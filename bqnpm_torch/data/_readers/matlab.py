"""MATLAB v7.3 files, and the naming that all versions share.

Arrays have the axes that MATLAB shows. A struct's member is named as in MATLAB, ``setup.lambda``.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from bqnpm_torch.data._readers import hdf5
from bqnpm_torch.data._readers.stored import Contents, Stored, Variables, held, stacked

OBJECT = "a MATLAB object, such as a string or a table"
SPARSE = "a sparse matrix"


def cells(items: Sequence[Stored | str], shape: Sequence[int]) -> Stored | str:
    """Stack the items of a cell array, or one member of a struct array, along a first axis."""
    if sum(size > 1 for size in shape) > 1:
        return "a cell array of several rows and columns, whose order is unknown"
    return items[0] if len(items) == 1 else stacked(items)


def open_v73(path: Path, files: ExitStack) -> Contents:
    variables: Variables = {}
    for prefix, node in hdf5.walk(files.enter_context(h5py.File(path, "r"))):
        name = prefix[:-1].replace("/", ".")
        if "MATLAB_sparse" in node.attrs:
            variables[name] = SPARSE
        elif isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs:
            variables[name] = _variable(node)
    return Contents(variables)


def _variable(node: h5py.HLObject, nested: bool = False) -> Stored | str:
    if not isinstance(node, h5py.Dataset):
        return "a struct"
    # These are stored as integers that would pass for values: a shape, codes and addresses.
    if node.attrs.get("MATLAB_empty"):
        return held(np.empty(0))
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "text"
    if "MATLAB_object_decode" in node.attrs:
        return OBJECT
    if h5py.check_ref_dtype(node.dtype):
        if nested:
            return "a cell array"
        return cells([_variable(node.file[item], True) for item in node[()].ravel()], node.shape)
    # MATLAB is column-major, so HDF5 sees its axes in reverse.
    array = hdf5.dataset(node)
    return array if isinstance(array, str) else array.transposed()

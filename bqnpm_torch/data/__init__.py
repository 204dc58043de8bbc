"""Measurements, and the files that they come in."""

import functools

from bqnpm_torch import _moved
from bqnpm_torch.data._inspection import Inspection, inspect_file
from bqnpm_torch.data._readers.fields import read_fields
from bqnpm_torch.data._readers.fresnel import read_fresnel
from bqnpm_torch.data._readers.hdf5 import write_fields
from bqnpm_torch.data.measurement import AntennaScan, FieldStack
from bqnpm_torch.data.reduction import bin_pixels, crop_pixels, select_views
from bqnpm_torch.data.simulation import Simulation

__all__ = [
    "AntennaScan",
    "FieldStack",
    "Inspection",
    "Simulation",
    "bin_pixels",
    "crop_pixels",
    "inspect_file",
    "read_fields",
    "read_fresnel",
    "select_views",
    "write_fields",
]

__getattr__ = functools.partial(_moved.attribute, __name__)

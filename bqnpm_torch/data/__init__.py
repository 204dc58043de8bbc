"""Measurements, and the files that they come in."""

from bqnpm_torch.data._hdf5 import write_fields
from bqnpm_torch.data.fields import read_fields
from bqnpm_torch.data.fresnel import read_fresnel
from bqnpm_torch.data.measurement import AntennaScan, FieldStack
from bqnpm_torch.data.reduction import bin_pixels, crop_pixels, select_views
from bqnpm_torch.data.simulation import Simulation

__all__ = [
    "AntennaScan",
    "FieldStack",
    "Simulation",
    "bin_pixels",
    "crop_pixels",
    "read_fields",
    "read_fresnel",
    "select_views",
    "write_fields",
]

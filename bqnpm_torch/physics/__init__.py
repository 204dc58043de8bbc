"""Forward models of scalar wave scattering, as ``torch.nn.Module``s."""

import functools

from bqnpm_torch import _moved
from bqnpm_torch.physics._multislice import MultiSlice
from bqnpm_torch.physics.acquisition import Acquisition
from bqnpm_torch.physics.antennas import AntennaArray
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.green import Green
from bqnpm_torch.physics.grid import Grid
from bqnpm_torch.physics.lippmann_schwinger import LippmannSchwinger
from bqnpm_torch.physics.model import Born, Rytov, ScatteringModel
from bqnpm_torch.physics.rotating import RotatingSample
from bqnpm_torch.physics.scanned import ScannedIllumination, illumination_cone

__all__ = [
    "Acquisition",
    "AntennaArray",
    "Born",
    "Camera",
    "Green",
    "Grid",
    "LippmannSchwinger",
    "MultiSlice",
    "RotatingSample",
    "Rytov",
    "ScannedIllumination",
    "ScatteringModel",
    "illumination_cone",
]

__getattr__ = functools.partial(_moved.attribute, __name__)

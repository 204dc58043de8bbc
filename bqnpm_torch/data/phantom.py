"""Refractive-index phantoms made of ellipsoids."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError


class _Ellipsoid(NamedTuple):
    """Adds ``contrast``, as a share of the peak's, on the cube ``[−1, 1]³``; axes x, y, z."""

    contrast: float
    semi_axes: tuple[float, float, float]
    centre: tuple[float, float, float] = (0, 0, 0)
    turn_deg: float = 0


_PHANTOMS = {
    # The paper's sample, after Shepp and Logan.
    "shepp_logan": [
        _Ellipsoid(0.5, (0.69, 0.92, 0.81)),
        _Ellipsoid(-0.1, (0.11, 0.31, 0.22), (0.22, 0, 0), -8),
        _Ellipsoid(-0.1, (0.16, 0.41, 0.28), (-0.22, 0, 0), 28),
        _Ellipsoid(0.5, (0.21, 0.25, 0.41), (0, 0.35, -0.15)),
        _Ellipsoid(0.5, (0.046, 0.046, 0.05), (0, 0.1, 0.25)),
        _Ellipsoid(0.5, (0.046, 0.046, 0.05), (0, -0.1, 0.25)),
        _Ellipsoid(0.5, (0.046, 0.023, 0.05), (-0.08, -0.605, 0)),
        _Ellipsoid(0.5, (0.023, 0.023, 0.02), (0, -0.606, 0)),
        _Ellipsoid(0.5, (0.023, 0.046, 0.02), (0.06, -0.605, 0)),
        _Ellipsoid(0.5, (0.05, 0.1, 0.05), (0, 0.01, -0.6)),
        _Ellipsoid(0.5, (0.05, 0.1, 0.05), (0, 0.01, 0.65)),
    ],
    # A budding yeast: mother, bud, vacuole, nucleus and three lipid droplets.
    "cell": [
        _Ellipsoid(0.55, (0.55, 0.46, 0.46), (-0.18, -0.12, 0), 30),
        _Ellipsoid(0.6, (0.25, 0.21, 0.21), (0.52, 0.285, 0), 30),
        _Ellipsoid(-0.35, (0.2, 0.17, 0.18), (-0.36, -0.22, 0.02)),
        _Ellipsoid(-0.12, (0.14, 0.14, 0.14), (0.08, 0.04, -0.03)),
        _Ellipsoid(0.45, (0.07, 0.07, 0.07), (0, -0.3, 0)),
        _Ellipsoid(0.45, (0.06, 0.06, 0.06), (-0.25, 0.14, 0.03)),
        _Ellipsoid(0.45, (0.06, 0.06, 0.06), (-0.05, -0.08, 0.27)),
    ],
}


def phantom(name: str, shape: tuple[int, ...], peak_index: float, medium_index: float) -> Tensor:
    """Return the float64 index at the voxel centres of a grid that the phantom's cube fills.

    Args:
        name: ``"shepp_logan"`` or ``"cell"``.
        shape: Sizes along z, y, x; two sizes give the plane ``z = 0``.
    """
    if name not in _PHANTOMS:
        raise InputError(f"unknown phantom {name!r}; choose from {', '.join(_PHANTOMS)}")
    axes = [
        (2 * torch.arange(n, dtype=torch.float64, device="cpu") + 1) / n - 1
        for n in (1, *shape)[-3:]
    ]
    z, y, x = axes[0][:, None, None], axes[1][:, None], axes[2]
    total = torch.zeros_like(z + y + x)
    for contrast, (a, b, c), (x0, y0, z0), turn_deg in _PHANTOMS[name]:
        cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
        u, v = cos * (x - x0) + sin * (y - y0), cos * (y - y0) - sin * (x - x0)
        total += contrast * ((u / a) ** 2 + (v / b) ** 2 + ((z - z0) / c) ** 2 <= 1).double()
    return (medium_index + (peak_index - medium_index) * total).view(shape)

"""The voxel grid, and the unknown that lives on it."""

import math
from dataclasses import dataclass, field
from numbers import Real

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Voxels centred on the origin: voxel ``i`` of ``n`` lies at ``i − (n − 1) / 2``.

    Attributes:
        shape: Voxel counts along z, y, x, or along the two axes of a plane.
        voxel_size_m: Edge of a voxel.
        aspect: The step along z, in those edges. Only a scanned illumination under the Born, Rytov
            or multi-slice model can have voxels that are not cubes.
    """

    shape: tuple[int, ...]
    voxel_size_m: float
    aspect: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or any(n < 1 or n != int(n) for n in self.shape):
            raise InputError(f"a grid needs 2 or 3 positive whole sizes, got {self.shape}")
        check_positive(voxel_size_m=self.voxel_size_m, aspect=self.aspect)
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing_m(self) -> tuple[float, ...]:
        """The step along each axis."""
        return (self.aspect * self.voxel_size_m, *[self.voxel_size_m] * (self.ndim - 1))

    def coordinates_m(self) -> tuple[Tensor, ...]:
        """Return the position of every voxel: one float64 CPU tensor of ``shape`` per axis."""
        axes = [centred(n) * step for n, step in zip(self.shape, self.spacing_m, strict=True)]
        return torch.meshgrid(*axes, indexing="ij")


def centred(n: int, like: Tensor | None = None) -> Tensor:
    """Return ``n`` unit-spaced positions about zero, in float64 on the CPU or as ``like``."""
    dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
    return torch.arange(n, dtype=dtype, device=device) - (n - 1) / 2


def _check_cubic(grid: Grid, user: str) -> None:
    if grid.aspect != 1:
        raise InputError(f"{user} needs cubic voxels; these are {grid.aspect:.3g} times as deep")


def check_positive(**values: float) -> None:
    """Refuse any value that is not a finite number above zero, by its name."""
    for name, value in values.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} must be a positive number, got {value!r}")

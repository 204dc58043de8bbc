"""Point sources and point receivers."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._numerics.tensors import cis, store
from bqnpm_torch.physics.acquisition import Acquisition
from bqnpm_torch.physics.grid import Grid, _check_cubic, centred


class AntennaArray(Acquisition):
    """One view per unit point source; the data are the scattered field at every receiver.

    A unit source radiates ``(i/4) H₀⁽¹⁾(kr)`` in 2D and ``exp(ikr) / 4πr``, with ``r`` in metres,
    in 3D. The receivers are a dense matrix of ``receivers × voxels``.

    Args:
        sources_m: ``(views, ndim)`` positions outside the grid, in the order of its axes.
        receivers_m: ``(receivers, ndim)`` positions, likewise.
    """

    _sources: Tensor
    _receivers: Tensor

    def __init__(
        self,
        grid: Grid,
        sources_m: ArrayLike | Tensor,
        receivers_m: ArrayLike | Tensor,
        *,
        wavelength_m: float,
        medium_index: float = 1.0,
        dtype: torch.dtype | None = None,
    ) -> None:
        _check_cubic(grid, "an antenna array")
        sources = _in_voxels("sources_m", sources_m, grid)
        super().__init__(grid, wavelength_m, medium_index, len(sources))
        receivers = self._radiated(_in_voxels("receivers_m", receivers_m, grid))
        store(self, dtype, _sources=sources, _receivers=receivers.flatten(1))

    def incident(self, views: Tensor) -> Tensor:
        return self._radiated(self._sources[views]) / self.grid.voxel_size_m ** (self.grid.ndim - 2)

    def detect(self, sources: Tensor, views: Tensor) -> Tensor:
        return sources.flatten(1) @ torch.view_as_complex(self._receivers).T

    def emit(self, data: Tensor, views: Tensor) -> Tensor:
        return (data @ torch.view_as_complex(self._receivers)).view(-1, *self.grid.shape)

    def _radiated(self, points: Tensor) -> Tensor:
        """Return the Green's function about each point, lengths in voxels."""
        voxels = torch.cartesian_prod(*(centred(n, points) for n in self.grid.shape))
        distance = torch.cdist(points, voxels, compute_mode="donot_use_mm_for_euclid_dist")
        distance = distance.view(-1, *self.grid.shape)
        phase = self.wavenumber * distance
        if self.grid.ndim == 3:
            return cis(phase) / (4 * math.pi * distance)
        return torch.complex(-torch.special.bessel_y0(phase), torch.special.bessel_j0(phase)) / 4


def _in_voxels(name: str, positions_m: ArrayLike | Tensor, grid: Grid) -> Tensor:
    points = torch.as_tensor(positions_m, dtype=torch.float64, device="cpu") / grid.voxel_size_m
    if points.ndim != 2 or points.shape[1] != grid.ndim:
        raise InputError(f"{name} must have shape (n, {grid.ndim}), got {tuple(points.shape)}")
    if not (points.abs() > points.new_tensor(grid.shape) / 2).any(1).all():
        raise InputError(f"{name} must lie outside the grid; are the lengths in metres?")
    return points

"""What lights the sample, and what records the scattered wave."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from bqnpm_torch.physics._numerics.tensors import sum_views
from bqnpm_torch.physics.grid import Grid, check_positive


class Acquisition(nn.Module, ABC):
    """The sources and detectors of every view, around one grid, at one wavelength.

    ``views`` is always a 1-D tensor of view numbers on the module's device. Fields are complex,
    ``(len(views), *grid.shape)``, in the ``exp(−iωt)`` convention. The detector ``P`` is linear.
    """

    #: Views per call of :meth:`scatter_once`, where that needs no field per view.
    born_batch_size: int | None = None

    def __init__(self, grid: Grid, wavelength_m: float, medium_index: float, n_views: int) -> None:
        super().__init__()
        check_positive(wavelength_m=wavelength_m, medium_index=medium_index, n_views=n_views)
        self.grid = grid
        self.wavelength_m = wavelength_m
        self.medium_index = medium_index
        self.n_views = n_views

    @property
    def wavenumber(self) -> float:
        """``k·dx``: the wavenumber in the medium, in radians per voxel."""
        return 2 * math.pi * self.medium_index * self.grid.voxel_size_m / self.wavelength_m

    @property
    def dtype(self) -> torch.dtype:
        return next(b.dtype for b in self.buffers() if b.is_floating_point())

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    def potential(self, refractive_index: Tensor) -> Tensor:
        """Return the models' unknown, ``x = (k·dx)² ((n / n₀)² − 1)``."""
        return self.wavenumber**2 * ((refractive_index / self.medium_index) ** 2 - 1)

    def refractive_index(self, potential: Tensor) -> Tensor:
        """Invert :meth:`potential`."""
        return self.medium_index * torch.sqrt(1 + potential / self.wavenumber**2)

    def _geometry(self) -> list[Tensor]:
        """Return the tensors that tell this geometry from any other on the same grid."""
        return [*self.buffers()]

    @abstractmethod
    def incident(self, views: Tensor) -> Tensor:
        """Return the field ``u_in`` of each view."""

    @abstractmethod
    def detect(self, sources: Tensor, views: Tensor) -> Tensor:
        """Return ``P G q``: what the detector records of the sources ``q = x·u``."""

    @abstractmethod
    def emit(self, data: Tensor, views: Tensor) -> Tensor:
        """Apply the transpose of :meth:`detect`, without conjugation: the detector as a source."""

    def scatter_once(self, x: Tensor, views: Tensor) -> Tensor:
        """Return the Born data ``P G (x·u_in)``."""
        return self.detect(self.incident(views).mul_(x), views)

    def scatter_once_transposed(self, data: Tensor, views: Tensor, real: bool = False) -> Tensor:
        """Apply the transpose of :meth:`scatter_once`: one complex volume, or its ``real`` part."""
        volume = sum_views(self.emit(data, views).mul_(self.incident(views)))
        return volume.real if real else volume

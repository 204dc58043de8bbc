"""A second, coarser grid on which multiple scattering is cheap to solve."""

import math

import torch
from torch import Tensor, nn

from bqnpm_torch.physics._numerics.tensors import along, store
from bqnpm_torch.physics.green import Green
from bqnpm_torch.physics.grid import centred

# Share of the coarse Nyquist band that the interpolation is fitted to.
_BAND = 0.9
_RIDGE = 1e-4
# Coarse cells beyond the fine grid, per axis, so that waves interpolate well up to its faces.
_MARGIN = 1


class CoarseGrid(nn.Module):
    """Moves sources to a grid of ``spacing`` fine voxels, and the fields they radiate back.

    A wave needs three or four samples per wavelength, where the sample's edges need many more.
    Restriction is the transpose of interpolation, which keeps the whole operator symmetric.
    """

    def __init__(
        self, shape: tuple[int, ...], spacing: float, wavenumber: float, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.spacing = spacing
        self.shape = tuple(math.ceil(n / spacing) + _MARGIN for n in shape)
        self.green = Green(self.shape, wavenumber * spacing, dtype)
        for axis, (fine, coarse) in enumerate(zip(shape, self.shape, strict=True), 1):
            matrix = _interpolation(centred(fine) / spacing, centred(coarse))
            store(self, dtype, **{f"_axis{axis}": matrix})

    def restrict(self, sources: Tensor) -> Tensor:
        """Return a batch of sources or potentials in the coarse grid's own units."""
        for axis in range(1, sources.ndim):
            sources = along(self.get_buffer(f"_axis{axis}").T, sources, axis)
        return sources * self.spacing ** (2 - len(self.shape))

    def interpolate(self, fields: Tensor) -> Tensor:
        """Return a batch of coarse fields on the fine grid."""
        for axis in reversed(range(1, fields.ndim)):
            fields = along(self.get_buffer(f"_axis{axis}"), fields, axis)
        return fields


def _interpolation(targets: Tensor, nodes: Tensor) -> Tensor:
    """Return the least-squares interpolator of band-limited signals known at ``nodes`` alone."""
    gram = torch.sinc(_BAND * (nodes[:, None] - nodes))
    gram.diagonal().add_(_RIDGE)
    return torch.linalg.solve(gram, torch.sinc(_BAND * (nodes[:, None] - targets))).T

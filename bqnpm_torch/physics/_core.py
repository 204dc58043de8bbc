"""Multiple scattering only where the sample is."""

import math

import torch
from torch import Tensor

from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.model import Born, ScatteringModel

# The sample is where the potential, averaged over a wavelength, exceeds this share of its peak.
_THRESHOLD = 0.1
_MARGIN_IN_WAVELENGTHS = 1.0
# A larger share of the volume does not repay the extra Born term.
_WORTHWHILE_SHARE = 0.7


class CoreScattering(ScatteringModel):
    """A model of the volume's central box, plus single scattering by the faint rest.

    Args:
        camera: On the whole grid.
        core: On a camera that differs only in having fewer voxels, about the same centre.
    """

    def __init__(self, camera: Camera, core: ScatteringModel) -> None:
        super().__init__(camera)
        self._core, self._rest = core, Born(camera)
        self.work = core.work
        self._shape = core.acquisition.grid.shape

    @property
    def batch_size(self) -> int:
        return self._core.batch_size

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        data, kept = self._core._predict(crop(x, self._shape).contiguous(), views, keep)
        rest = x.clone()
        crop(rest, self._shape).zero_()
        return data + self._rest._predict(rest, views, False)[0], kept

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        volume = self._rest._transposed(x, views, data, [])
        core = self._core._transposed(crop(x, self._shape), views, data, kept)
        crop(volume, self._shape).copy_(core if volume.is_complex() else core.real)
        return volume


def core_shape(x: Tensor, wavenumber: float) -> tuple[int, ...]:
    """Return the central box that holds the sample, or all of ``x`` if that saves little."""
    wavelength = 2 * math.pi / wavenumber
    cell = [max(1, min(n, round(wavelength))) for n in x.shape]
    pool = torch.nn.functional.avg_pool3d if x.ndim == 3 else torch.nn.functional.avg_pool2d
    level = pool(x[None], cell, ceil_mode=True)[0].abs()
    occupied = (level >= _THRESHOLD * level.max()).nonzero()
    shape = []
    for n, width, index in zip(x.shape, cell, occupied.T, strict=True):
        empty = min(int(index.min()) * width, n - (int(index.max()) + 1) * width)
        shape.append(n - 2 * max(0, empty - math.ceil(_MARGIN_IN_WAVELENGTHS * wavelength)))
    return tuple(shape if math.prod(shape) <= _WORTHWHILE_SHARE * x.numel() else x.shape)

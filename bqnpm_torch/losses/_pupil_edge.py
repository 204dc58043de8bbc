"""A window whose pupil has a sharp edge, although the model's images are periodic."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics._numerics.tensors import cis, crop, outer, per_view
from bqnpm_torch.physics._numerics.view_cache import ViewCache
from bqnpm_torch.physics.camera import _spread

#: How far the camera's aperture must exceed the objective's, in harmonics of its period.
RINGING = 4
_TAPER = 0.2


@dataclass
class EdgeWindow(Window):
    """Applies a pupil of ``na`` to the images of a camera with a slightly wider one.

    Under a beam near the pupil's edge, that edge cuts the sample's spectrum at its peak, and the
    image has tails that fall as one over the distance. Cutting the harmonics would wrap them round
    the period. Here the point spread function is cut off at half a period, and then convolved.
    Pixels that are too coarse for that function get a pupil whose edge is one harmonic wide.
    """

    na: float = 1.0
    _cache: ViewCache = field(default_factory=ViewCache, repr=False, compare=False)

    def __call__(self, data: Tensor, views: Tensor) -> Tensor:
        pupil, border = self._cache.get(self._terms, views, self.camera._geometry(), self.focus_m)
        data = self._distorted(data, views)
        # What surrounds the period is a part of the beam, and passes whole.
        level = per_view((data * border).flatten(1).sum(1), data)
        return crop(self.camera.to_pixels(data * pupil, views, self.focus_m), self.shape) + level

    def _terms(self, views: Tensor) -> tuple[Tensor, Tensor]:
        """Return each datum's transmission, and its share in the level that the pupil would cut."""
        camera, axes = self.camera, tuple(range(1, len(self.shape) + 1))
        if camera.na * camera.pixel_size_m > camera.wavelength_m / 2:
            passed = self._passed(views)
            return passed, torch.zeros_like(passed)
        cutoff = self.na * camera.pixel_size_m / camera.wavelength_m
        spread, border, *places = _kernels(camera.image_shape, cutoff, camera.dtype, camera.device)
        beams = camera._illumination[views] * (camera.pixel_size_m / camera.grid.voxel_size_m)
        tilt = outer([cis(-beams[:, a, None] * p) for a, p in enumerate(places, 1)])
        pupil = torch.fft.fftn(tilt * spread, dim=axes).real.flatten(1)
        index, factor = camera._image_terms(views, self.focus_m)
        shares = (border[index] * (1 - pupil[:, :1])).view_as(factor) * factor
        return pupil.gather(1, index).view_as(factor), shares

    def _passed(self, views: Tensor) -> Tensor:
        """Return the share of each harmonic's cell that lies in the pupil."""
        camera = self.camera
        radius = torch.stack(_spread(camera._pupil(views).lateral)).square().sum(0).sqrt()
        inside = camera.wavenumber * self.na / camera.medium_index - radius
        return (inside * (min(camera._widths) / (2 * math.pi)) + 0.5).clamp(0, 1)


@functools.lru_cache(2)
def _kernels(
    period: tuple[int, ...], cutoff: float, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """Return the point spread function, each harmonic's mean on the border, and the places."""
    from scipy.special import j1  # Slow to import, and seldom needed.

    places = [np.fft.fftfreq(n, 1 / n) for n in period]
    radius = np.sqrt(sum(p**2 for p in np.ix_(*places))) + 1e-9
    angle = 2 * math.pi * cutoff * radius
    spread = (cutoff * j1(angle) if len(period) == 2 else np.sin(angle) / math.pi) / radius
    tapers = (
        np.sin(np.pi * np.clip((0.5 - abs(p) / len(p)) / _TAPER, 0, 0.5)) ** 2 for p in places
    )
    spread *= math.prod(np.ix_(*tapers))
    border = np.ones(period)
    border[(slice(1, -1),) * len(period)] = 0
    means = np.fft.ifftn(border / border.mean()).ravel()
    return [
        torch.tensor(a, dtype=dtype.to_complex() if a is means else dtype, device=device)
        for a in (spread, means, *places)
    ]

"""A quick Rytov model, for many views of a coarse volume."""

import math

from torch import Tensor

from bqnpm_torch.physics._numerics.nufft import FourierSampler
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.model import Rytov
from bqnpm_torch.physics.scanned import ScannedIllumination


def quick_rytov(camera: Camera) -> Rytov:
    """Return Rytov's model, to a relative error of 1e-3."""
    slow = isinstance(camera, ScannedIllumination) and camera.grid.ndim == 3
    return _SampledRytov(camera) if slow and camera.grid.aspect == 1 else Rytov(camera)


class _SampledRytov(Rytov):
    """Interpolates all views in one spectrum, as a rotating sample does by itself."""

    acquisition: Camera

    def __init__(self, camera: Camera) -> None:
        super().__init__(camera)
        band = min(2 * camera.wavenumber, math.pi)
        self._spectrum = FourierSampler(camera.grid.shape, band, camera.dtype).to(camera.device)

    @property
    def batch_size(self) -> int:
        return self.acquisition._views_per_spectrum()

    def _scatter(self, x: Tensor, views: Tensor) -> Tensor:
        return self.acquisition._sample_caps(self._spectrum, x, views)

    def _scatter_transposed(self, data: Tensor, views: Tensor, real: bool) -> Tensor:
        return self.acquisition._spread_caps(self._spectrum, data, views, real)

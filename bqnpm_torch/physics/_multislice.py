"""Multiple scattering in one sweep through the volume."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._numerics.sweep import Sweep, sweep_groups
from bqnpm_torch.physics._numerics.tensors import sum_views
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.model import ScatteringModel

# On a CPU, the slices of a batch of views stay in cache, and its volumes stay few.
_BATCH_PIXELS, _BATCH_VOXELS = 1 << 14, 1 << 21
# Threads share out several views' slices better than one view's, up to so many voxels in all.
_THREADED_VOXELS = 1 << 24


class MultiSlice(ScatteringModel):
    """Forward multiple scattering, slice by slice: no solve, and no reflections.

    It is the split-step non-paraxial model (Lim, Ayoub, Antoine and Psaltis, *Light: Science &
    Applications* 8, 82), corrected so that a uniform slab has its exact wave number. Slices of
    more than about a third of a wavelength act as phase screens, so they may be of any thickness.
    A rotating sample is swept along the grid's axis that lies nearest to the beam, and is never
    resampled. The gradient is exact, takes one sweep back, and keeps one batch of fields.
    """

    acquisition: Camera

    def __init__(self, acquisition: Camera) -> None:
        if not isinstance(acquisition, Camera):
            raise InputError("the multi-slice model needs a camera's plane waves, not antennas")
        super().__init__(acquisition)

    @property
    def batch_size(self) -> int:
        shape = self.acquisition.grid.shape
        if self.acquisition.device.type != "cpu":
            return super().batch_size
        voxels = math.prod(shape)
        cached = min(_BATCH_PIXELS // math.prod(shape[1:]), _BATCH_VOXELS // voxels)
        return max(1, cached, min(torch.get_num_threads(), _THREADED_VOXELS // voxels))

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        camera, data, kept = self.acquisition, None, []
        for places, sweep in self._sweeps(views):
            strength = sweep.strength(x)
            field = sweep.forward(strength)
            if keep and len(views) <= self.batch_size:
                kept += [strength, field]
            part = camera._detect_relative(sweep.to_grid(field * strength), views[places])
            data = part.new_empty(len(views), *part.shape[1:]) if data is None else data
            data[places] = part
        assert data is not None
        return data, kept

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        camera, total = self.acquisition, torch.zeros_like(x)
        for i, (places, sweep) in enumerate(self._sweeps(views)):
            strength = kept[2 * i] if kept else sweep.strength(x)
            field = kept[2 * i + 1] if kept else sweep.forward(strength)
            emitted = camera._emit_relative(data[places], views[places])
            product = sweep.backward(strength, sweep.from_grid(emitted)).mul_(field)
            slope = sweep.slope(x)
            if not (x.is_complex() or slope.is_complex()):
                product = product.real
            product = sum_views(sweep.to_grid(slope * product))
            total += product if x.is_complex() else product.real
        return total

    def _sweeps(self, views: Tensor) -> Iterator[tuple[Tensor, Sweep]]:
        """Yield batches of places in ``views`` that are swept the same way, with their sweep."""
        camera = self.acquisition
        vectors = camera._incident_vectors(views)
        for places in sweep_groups(vectors, camera.grid):
            for batch in places.split(self.batch_size):
                yield batch, Sweep(camera.grid, camera.wavenumber, vectors[batch])

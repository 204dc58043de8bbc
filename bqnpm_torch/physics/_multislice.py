"""Multiple scattering in one propagation through the volume."""

import math

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._numerics.split_step import SplitStep, axis_groups
from bqnpm_torch.physics._numerics.tensors import accumulate, sum_views
from bqnpm_torch.physics._numerics.threads import side_by_side
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.model import ScatteringModel

# On a CPU, the slices of a batch of views stay in cache, and its volumes stay few.
_BATCH_PIXELS, _BATCH_VOXELS = 1 << 14, 1 << 21
# Views that come one at a time get a thread each, up to so many voxels in all.
_THREADED_VOXELS = 1 << 24


class MultiSlice(ScatteringModel):
    """Forward multiple scattering, slice by slice: no solve, and no reflections.

    It is the split-step non-paraxial model (Lim, Ayoub, Antoine and Psaltis, *Light: Science &
    Applications* 8, 82), corrected so that a uniform slab has its exact wave number. Slices of
    more than about a third of a wavelength act as phase screens, so they may be of any thickness.
    A rotating sample is propagated along the grid's axis that lies nearest to the beam, and is
    never resampled. The gradient is exact, takes one propagation back, and keeps one batch of
    fields.
    """

    acquisition: Camera

    def __init__(self, acquisition: Camera) -> None:
        if not isinstance(acquisition, Camera):
            raise InputError("the multi-slice model needs a camera's plane waves, not antennas")
        super().__init__(acquisition)

    @property
    def batch_size(self) -> int:
        return math.prod(self._batching())

    def _batching(self) -> tuple[int, int]:
        """Return the views per propagation, and how many propagations run side by side."""
        shape = self.acquisition.grid.shape
        if self.acquisition.device.type != "cpu":
            return super().batch_size, 1
        voxels = math.prod(shape)
        if (views := min(_BATCH_PIXELS // math.prod(shape[1:]), _BATCH_VOXELS // voxels)) > 1:
            return views, 1
        return 1, max(1, min(torch.get_num_threads(), _THREADED_VOXELS // voxels))

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        keep = keep and len(views) <= self.batch_size

        def predict(places: Tensor) -> tuple[Tensor, list[Tensor]]:
            steps = self._split_step(views[places])
            field = steps.forward(strength := steps.strength(x))
            part = self.acquisition._detect_relative(steps.to_grid(field * strength), views[places])
            return part, [strength, field] * keep

        data, kept, batches = None, [], self._batches(views)
        results = side_by_side(predict, batches, self._batching()[1])
        for places, (part, volumes) in zip(batches, results, strict=True):
            data = part.new_empty(len(views), *part.shape[1:]) if data is None else data
            data[places] = part
            kept += volumes
        assert data is not None
        return data, kept

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        batches = self._batches(views)

        def term(i: int) -> Tensor:
            places = batches[i]
            steps = self._split_step(views[places])
            strength = kept[2 * i] if kept else steps.strength(x)
            field = kept[2 * i + 1] if kept else steps.forward(strength)
            emitted = self.acquisition._emit_relative(data[places], views[places])
            product = steps.backward(strength, steps.from_grid(emitted)).mul_(field)
            slope = steps.slope(x)
            if not (x.is_complex() or slope.is_complex()):
                product = product.real
            product = sum_views(steps.to_grid(slope * product))
            return (product if x.is_complex() else product.real).contiguous()

        return accumulate(side_by_side(term, range(len(batches)), self._batching()[1]))

    def _batches(self, views: Tensor) -> list[Tensor]:
        """Return batches of places in ``views`` that are propagated the same way."""
        groups = axis_groups(self.acquisition._incident_vectors(views), self.acquisition.grid)
        return [batch for places in groups for batch in places.split(self._batching()[0])]

    def _split_step(self, views: Tensor) -> SplitStep:
        camera = self.acquisition
        return SplitStep(camera.grid, camera.wavenumber, camera._incident_vectors(views))

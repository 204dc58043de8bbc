"""What keeps a volume the same wherever its frame is cut, and however deep its sample seems."""

import math

import torch
from torch import Tensor

from bqnpm_torch.calibrate._noise import typical_power
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.physics import Grid
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.recon._extent import _FEWEST_SLICES, Range, thick_level, within
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._linear import _WEAKEST, LinearModel

# In metres: a span whose slices are as thick as the optics allow.
_DEEP = 0.0, 1.0
# The margin on either side is at most this share of the frame.
_WIDEST_MARGIN = 1 / 6
# A part of the volume with less than this share of its norm holds none of the sample.
_HELD = 0.3


def in_step(
    recording: Recording, grid: Grid, span_m: tuple[float, float], planes: Range
) -> tuple[float, float]:
    """Move the span's ends to whole slices from a known plane, or else from the volume's centre.

    A droplet looks different in slices that lie otherwise. This way a tile, the whole frame and the
    next time point have the same slices.
    """
    if grid.ndim == 2:  # Its slices are too thin for their place to matter.
        return span_m
    step_m = thick_level(recording, grid, _DEEP, False).grid.spacing_m[0]
    origin = next((z for z in planes if z is not None), 0.0)
    low, high = (round((z - origin) / step_m) for z in span_m)
    if high - low < _FEWEST_SLICES:  # They will be thinner.
        return span_m
    ends = origin + low * step_m, origin + high * step_m
    return within(within(ends, planes), Level(grid).z_range_m)


class CutModel(LinearModel):
    """For a sample that the frame cuts. It judges a fit without the frame's margin.

    The margin also shows what lies beyond the frame, which the volume only guesses. Its residual
    would pass for noise, or for a sample that scatters too strongly.
    """

    def inner_voxels(self, x: Tensor) -> list[int] | None:
        """Return the width of the volume within the margin, unless that holds the sample."""
        voxel_px = self.level.grid.voxel_size_m / self.camera.pixel_size_m
        inner = [math.ceil(n / voxel_px) for n in self._inner_pixels()]
        return inner if crop(x, inner).norm() > _HELD * x.norm() else None

    def noise(self, data: Tensor) -> float:
        """The data themselves would leak from a sharp cut into their weakest frequencies."""
        return self._deviation(typical_power(super()._in_pupil(data, self._views), _WEAKEST))

    def _inner_pixels(self) -> list[int]:
        sizes = zip(self.recording.pixels, self.camera.image_shape, strict=True)
        return [n - 2 * min((period - n) // 2, int(_WIDEST_MARGIN * n)) for n, period in sizes]

    def _in_pupil(self, data: Tensor, views: Tensor) -> Tensor:
        inner, focus_m = self._inner_pixels(), self._window.focus_m
        images = self.camera.to_pixels(data, views, focus_m)
        kept, share = torch.zeros_like(images), math.prod(inner) / math.prod(self.recording.pixels)
        crop(kept, inner).copy_(crop(images, inner) / math.sqrt(share))
        return super()._in_pupil(self.camera.from_pixels(kept, views, focus_m), views)

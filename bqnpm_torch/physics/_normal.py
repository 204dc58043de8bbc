"""The Born model's normal operator, as one convolution."""

import itertools
import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.grid import centred

# The volume's period, in its own widths. A shorter one is cheaper, and blurs the measured
# frequencies into the missing ones.
_PADDING = 1.5
_POINTS_AT_ONCE = 1 << 18


class BornNormal:
    """Approximates ``Σ_l weight_l · A_lᴴ A_l`` for a camera's Born operators ``A_l``.

    Each view measures the volume's spectrum on a cap. Their weights are spread over a grid of
    frequencies, which keeps the operator positive. Along the axis with the narrowest band a matrix
    product picks the few planes that hold any, and only those are transformed.
    """

    def __init__(self, camera: Camera, weights: Tensor, absorbing: bool = False) -> None:
        shape = camera.grid.shape
        sizes = [next_fast_len(math.ceil(_PADDING * n), True) for n in shape]
        density = _density(camera, weights, sizes)
        if not absorbing:  # A real volume has the same size at opposite frequencies.
            axes = tuple(range(len(shape)))
            density = (density + density.flip(axes).roll([1] * len(axes), axes)) / 2
        used = [density.movedim(a, 0).flatten(1).any(1) for a in range(len(shape))]
        self._axis = axis = min(range(len(shape)), key=lambda a: float(used[a].float().mean()))
        planes = used[axis].nonzero()[:, 0]
        planes = planes if absorbing else planes[planes <= sizes[axis] // 2]
        self._spectrum = density.movedim(axis, 0)[planes]
        if not absorbing:
            self._spectrum[(planes > 0) & (2 * planes < sizes[axis])] *= 2
        phase = torch.outer(
            planes.to(density) * (2 * math.pi / sizes[axis]), centred(shape[axis], density)
        )
        self._basis = torch.cat([phase.cos(), -phase.sin()])
        if absorbing:
            self._basis = torch.complex(*self._basis.chunk(2))

    def __call__(self, x: Tensor) -> Tensor:
        moved, count = x.movedim(self._axis, 0), len(self._spectrum)
        across, axes = moved.shape[1:], tuple(range(1, x.ndim))
        planes = (self._basis @ moved.flatten(1)).view(-1, *across)
        planes = planes if x.is_complex() else torch.complex(planes[:count], planes[count:])
        step = max(1, _POINTS_AT_ONCE // 4 // self._spectrum[0].numel()) if x.is_cpu else count
        for part, factor in zip(planes.split(step), self._spectrum.split(step), strict=True):
            spectrum = torch.fft.fftn(part, s=factor.shape[1:], dim=axes).mul_(factor)
            part.copy_(
                torch.fft.ifftn(spectrum, dim=axes, norm="forward")[..., *map(slice, across)]
            )
        planes = planes if x.is_complex() else torch.cat([planes.real, planes.imag])
        return (self._basis.mH @ planes.flatten(1)).view(moved.shape).movedim(0, self._axis)


def _density(camera: Camera, weights: Tensor, sizes: list[int]) -> Tensor:
    """Share each measured frequency's weight among the nearest points of an FFT's grid."""
    density = weights.new_zeros(math.prod(sizes))
    counts = torch.tensor(sizes, device=weights.device)
    scale = counts / (2 * math.pi)
    scale[0] *= camera.grid.aspect
    at_once = max(1, _POINTS_AT_ONCE // math.prod(2 * reach + 1 for reach in camera._reach))
    for views in weights.nonzero()[:, 0].split(at_once):
        pupil = camera._pupil(views)
        values = pupil.weight.flatten(1).square() * weights[views, None]
        place = (pupil.vectors - camera._incident_vectors(views)[:, None])[values > 0] * scale
        below, values = place.floor(), values[values > 0]
        shares = torch.stack([1 - (place - below), place - below]).mT.contiguous()
        cells = (torch.stack([below, below + 1]).long() % counts).mT.contiguous()
        for corner in itertools.product((0, 1), repeat=len(sizes)):
            index, share = 0, values
            for axis, side in enumerate(corner):
                index, share = index * sizes[axis] + cells[side, axis], share * shares[side, axis]
            density.index_add_(0, index, share)
    return density.view(sizes)

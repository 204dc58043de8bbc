"""The Fourier transform of a volume at arbitrary frequencies."""

import math

import torch
from torch import Tensor, nn

from bqnpm_torch.physics._tensors import cis, fast_size, outer, store
from bqnpm_torch.physics.grid import centred

# These give a relative error below 5e-4.
_OVERSAMPLING = 1.5
_WIDTH = 5
_SHARPNESS = 0.97 * math.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING)
# Frequencies interpolated at once, which bounds the memory of their stencils.
_BLOCK = 4096


class FourierSampler(nn.Module):
    """``Σ_r q(r) exp(−i k·r)`` on a centred grid, by interpolating an oversampled FFT.

    Volumes are ``(batch, *shape)``, and frequencies ``(batch, n, ndim)`` in radians per voxel.
    """

    _correction: Tensor

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype | None) -> None:
        super().__init__()
        self._shape = shape
        self._padded = [fast_size(max(math.ceil(_OVERSAMPLING * n), _WIDTH)) for n in shape]
        self._dims = tuple(range(1, len(shape) + 1))
        offset = centred(200) * _WIDTH / 200
        tapers = [
            (2 * math.pi / p * centred(n)[:, None] * offset).cos() @ _window(offset) * _WIDTH / 200
            for n, p in zip(shape, self._padded, strict=True)
        ]
        store(self, dtype, _correction=1 / outer(tapers))

    def forward(self, volumes: Tensor, frequencies: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(volumes * self._correction, s=self._padded, dim=self._dims)
        spectrum = spectrum.flatten(1)
        samples = []
        for block in frequencies.split(_BLOCK, 1):
            index, weight = self._stencil(block)
            samples.append(spectrum.gather(1, index).view_as(weight).mul_(weight).sum(-1))
        return torch.cat(samples, 1)

    def transposed(self, samples: Tensor, frequencies: Tensor) -> Tensor:
        spectrum = samples.new_zeros(len(samples), math.prod(self._padded))
        for values, block in zip(
            samples.split(_BLOCK, 1), frequencies.split(_BLOCK, 1), strict=True
        ):
            index, weight = self._stencil(block)
            spectrum.scatter_add_(1, index, weight.mul_(values[..., None]).flatten(1))
        volumes = torch.fft.fftn(spectrum.view(-1, *self._padded), dim=self._dims)
        return volumes[(..., *(slice(n) for n in self._shape))] * self._correction

    def _stencil(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flat FFT indices around each frequency, and their weights."""
        index = torch.zeros_like(frequencies[..., :1], dtype=torch.long)
        taps = torch.arange(_WIDTH, dtype=frequencies.dtype, device=frequencies.device)
        weights = []
        for axis, (n, p) in enumerate(zip(self._shape, self._padded, strict=True)):
            position = frequencies[..., axis, None] * (p / (2 * math.pi))
            nodes = (position - _WIDTH / 2).ceil() + taps
            # The FFT's origin is the first voxel; ours is the centre.
            weights.append(_window(position - nodes) * cis(nodes * (math.pi * (n - 1) / p)))
            index = (index[..., None] * p + nodes.long()[..., None, :] % p).flatten(-2)
        return index.flatten(1), outer(weights).flatten(2)


def _window(offset: Tensor) -> Tensor:
    """The exponential of a semicircle (Barnett, Magland and af Klinteberg, 2019)."""
    return (_SHARPNESS * ((1 - (2 * offset / _WIDTH) ** 2).clamp(min=0).sqrt() - 1)).exp()

"""Convolution with the outgoing Green's function of the Helmholtz equation."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from bqnpm_torch.physics._tensors import along, fast_size, store

# Padded samples transformed at once on a CPU: small enough to stay in its cache.
_SLAB = 1 << 18


class Green(nn.Module):
    """``(Gq)(r) = ∫ g(r − r′) q(r′) dr′`` with ``(∇² + k²) g = −δ``, lengths in voxels.

    The kernel is cut off beyond the grid's diagonal, which makes its spectrum smooth and the
    quadrature spectrally accurate (Vico, Greengard and Ferrando, 2016). ``G`` is symmetric.

    The twofold zero padding is never built along the first axis. The kernel is even, so ``n``
    cosines and ``n`` sines diagonalise it there: one real matrix product on the unpadded data,
    after which each pair shares a plane of the spectrum. The planes are then padded, transformed
    and cropped a slab at a time.

    Args:
        shape: Two or three sizes.
        wavenumber: ``k`` in the medium, in radians per voxel.
    """

    _basis: Tensor
    _spectrum: Tensor

    def __init__(
        self, shape: tuple[int, ...], wavenumber: float, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self._padded = tuple(fast_size(2 * n - 1) for n in shape[1:])
        depth = shape[0]
        phase = np.outer(_midpoints(depth), np.arange(depth))
        basis = np.stack([np.cos(phase), np.sin(phase)], axis=1).reshape(2 * depth, depth)

        frequencies = [_midpoints(depth), *(2 * np.pi * np.fft.fftfreq(p) for p in self._padded)]
        spectrum = torch.from_numpy(_kernel(self.shape, wavenumber))
        spectrum /= depth * math.prod(self._padded)
        for axis, (n, frequency) in enumerate(zip(shape, frequencies, strict=True)):
            both_sides = np.where(np.arange(n) == 0, 1, 2) * np.cos(np.outer(frequency, range(n)))
            spectrum = along(torch.from_numpy(both_sides), spectrum, axis)
        store(self, dtype, _basis=torch.from_numpy(basis), _spectrum=spectrum)

    def forward(self, sources: Tensor) -> Tensor:
        """Return the fields that complex ``sources``, ``(batch, *shape)``, radiate."""
        depth, plane = self.shape[0], self.shape[1:]
        dims = tuple(range(-len(plane), 0))
        inside = (..., *(slice(n) for n in plane))
        spectrum = torch.view_as_complex(self._spectrum).unsqueeze(1)
        modes = along(self._basis, sources, 1).view(-1, depth, 2, *plane)

        rows = max(1, _SLAB // (2 * math.prod(self._padded)))
        if sources.device.type != "cpu":
            rows = depth * len(modes)
        views, rows = max(1, min(rows // depth, len(modes))), min(rows, depth)
        padded = modes.new_zeros(views, rows, 2, *self._padded)
        for view in range(0, len(modes), views):
            for row in range(0, depth, rows):
                slab = modes[view : view + views, row : row + rows]
                work = padded[: slab.shape[0], : slab.shape[1]]
                work[inside] = slab
                work = torch.fft.fftn(work, dim=dims).mul_(spectrum[row : row + rows])
                slab.copy_(torch.fft.ifftn(work, dim=dims, norm="forward")[inside])
        return along(self._basis.T, modes.flatten(1, 2), 1)


def _midpoints(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) * np.pi / n


def _kernel(shape: tuple[int, ...], k: float) -> np.ndarray:
    """Return the band-limited kernel at the non-negative offsets ``0 ≤ d < shape``."""
    radius = math.hypot(*shape)
    # Sampling the spectrum repeats the kernel; the copies must not reach back into the grid.
    axes = [_midpoints(math.ceil((n + radius) / 2) + 1) for n in shape]
    s = np.sqrt(sum(f**2 for f in np.meshgrid(*axes, indexing="ij", sparse=True)))
    kernel = torch.from_numpy((_spectrum_2d if len(shape) == 2 else _spectrum_3d)(s, k, radius))
    for axis, (n, frequency) in enumerate(zip(shape, axes, strict=True)):
        inverse = np.cos(np.outer(range(n), frequency)) / len(frequency)
        kernel = along(torch.from_numpy(inverse), kernel, axis)
    return kernel.numpy()


def _spectrum_2d(s: np.ndarray, k: float, radius: float) -> np.ndarray:
    h0, h1 = special.hankel1([0, 1], k * radius)
    j0, j1 = special.j0(s * radius), special.j1(s * radius)
    on_shell = np.abs(s - k) * radius < 1e-7
    numerator = 1 + 0.5j * np.pi * radius * (s * j1 * h0 - k * j0 * h1)
    limit = 0.25j * np.pi * radius**2 * (j0 * h0 + j1 * h1)
    return np.where(on_shell, limit, numerator / np.where(on_shell, 1, s**2 - k**2))


def _spectrum_3d(s: np.ndarray, k: float, radius: float) -> np.ndarray:
    def integral(a: np.ndarray) -> np.ndarray:
        """``∫₀ᴸ exp(iar) dr``, in a form without a pole at ``a = 0``."""
        return radius * np.exp(0.5j * a * radius) * np.sinc(a * radius / (2 * np.pi))

    return (integral(k + s) - integral(k - s)) / (2j * s)

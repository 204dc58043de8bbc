"""Linear convolution with an even kernel, without transforming the zero padding.

A kernel is given at its non-negative offsets, and has the shape of the fields it acts on.
"""

import itertools
import math

import torch
from torch import Tensor, nn

from bqnpm_torch.physics._tensors import along, fast_size, store
from bqnpm_torch.physics.grid import centred

# Padded samples transformed at once on a CPU: small enough to stay in its cache.
_SLAB = 1 << 18
# The mean edge up to which matrix products beat FFTs.
_LARGEST_FOLDED = 56


def convolution(kernel: Tensor, dtype: torch.dtype | None) -> nn.Module:
    """Return the fastest module that convolves complex ``(batch, *kernel.shape)`` fields."""
    if kernel.ndim == 2:
        return RowsThenColumns(kernel, dtype)
    if sum(kernel.shape) <= 3 * _LARGEST_FOLDED:
        return Folded(kernel, dtype)
    return Slabs(kernel, dtype)


class RowsThenColumns(nn.Module):
    """For planes: FFTs, of which those along the rows skip the padded half."""

    _spectrum: Tensor

    def __init__(self, kernel: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__()
        spectrum = _spectrum(kernel, [_padded_frequencies(n) for n in kernel.shape])
        store(self, dtype, _spectrum=spectrum.T / spectrum.numel())

    def forward(self, fields: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(self._spectrum)
        rows = torch.fft.fft(fields, n=spectrum.shape[0])
        columns = torch.fft.fft(rows.mT, n=spectrum.shape[1]).mul_(spectrum)
        columns = torch.fft.ifft(columns, norm="forward")[..., : fields.shape[1]]
        return torch.fft.ifft(columns.mT, norm="forward")[..., : fields.shape[2]].contiguous()


class Slabs(nn.Module):
    """For large volumes: one matrix product along the first axis, then FFTs of a few planes.

    The kernel is even, so ``n`` cosines and ``n`` sines diagonalise it along an axis of ``n``
    voxels, and each pair shares a plane of the spectrum.
    """

    _basis: Tensor
    _spectrum: Tensor

    def __init__(self, kernel: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__()
        depth, *plane = kernel.shape
        phase = torch.outer(midpoints(depth), centred(depth))
        basis = torch.stack([phase.cos(), phase.sin()], 1).flatten(0, 1)
        spectrum = _spectrum(kernel, [midpoints(depth), *map(_padded_frequencies, plane)])
        store(self, dtype, _basis=basis, _spectrum=spectrum.div_(spectrum.numel()))

    def forward(self, fields: Tensor) -> Tensor:
        _, depth, height, width = fields.shape
        spectrum = torch.view_as_complex(self._spectrum).unsqueeze(1)
        rows = max(1, _SLAB // (2 * spectrum[0].numel())) if fields.is_cpu else depth
        modes = along(self._basis, fields, 1).view(-1, depth, 2, height, width)
        padded = modes.new_zeros(len(modes), min(rows, depth), 2, *spectrum.shape[2:])
        for slab, factor in zip(modes.split(rows, 1), spectrum.split(rows), strict=True):
            work = padded[:, : len(factor)]
            work[..., :height, :width] = slab
            work = torch.fft.fft2(work).mul_(factor)
            slab.copy_(torch.fft.ifft2(work, norm="forward")[..., :height, :width])
        return along(self._basis.T, modes.flatten(1, 2), 1)


class Folded(nn.Module):
    """For small volumes of any size: cosines and sines along every axis, as matrix products.

    Cosines see only the even part of a field, and sines only the odd part. So the volume is
    folded into eight octants, one per choice of parities, which halves every product.
    """

    _unfold: Tensor
    _fold: Tensor
    _signs: Tensor
    _spectrum: Tensor

    def __init__(self, kernel: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__()
        shape = kernel.shape
        parities = torch.tensor(list(itertools.product((0, 1), repeat=3)), device="cpu")
        for axis, n in enumerate(shape):
            position = centred(n)[: (n + 1) // 2]
            phase = torch.outer(midpoints(n), position)
            basis = torch.stack([phase.cos(), phase.sin()])[parities[:, axis]]
            # The middle voxel of an odd axis lies in both halves.
            halved = torch.where(position == 0, basis / 2, basis)
            store(self, dtype, **{f"_analysis{axis}": halved, f"_synthesis{axis}": basis})

        numbers = torch.arange(2 * kernel.numel(), device="cpu").view(*shape, 2).movedim(-1, 0)
        corner = (..., *(slice((n + 1) // 2) for n in shape))
        mirrors = [[axis + 1 for axis in range(3) if p[axis]] for p in parities.tolist()]
        fold = torch.stack([numbers.flip(axes)[corner] for axes in mirrors]).flatten()
        unfold = fold.new_empty(numbers.numel())
        unfold.scatter_(0, fold, torch.arange(len(fold), device="cpu"))
        spectrum = _spectrum(kernel, [midpoints(n) for n in shape]) / kernel.numel()
        signs = 1 - 2 * (parities @ parities.T % 2).double()
        store(self, dtype, _fold=fold, _unfold=unfold, _signs=signs, _spectrum=spectrum)

    def forward(self, fields: Tensor) -> Tensor:
        real = torch.view_as_real(fields).flatten(1)
        octants = self._signs @ real.gather(1, self._fold.expand(len(real), -1)).view(
            len(real), 8, -1
        )
        for view in octants.split(1 if fields.is_cpu else len(real)):
            view.copy_(self._convolved(view))
        real = (self._signs @ octants).flatten(1).gather(1, self._unfold.expand(len(real), -1))
        return torch.view_as_complex(real.view(*fields.shape, 2))

    def _convolved(self, work: Tensor) -> Tensor:
        # Each product moves its axis from last to first, so (re/im, z, y, x) turns into
        # interleaved complex numbers and back, and no step needs a transposed copy.
        batch = work.shape[:2]
        for axis in (2, 1, 0):
            basis = self.get_buffer(f"_analysis{axis}")
            work = basis @ work.view(*batch, -1, basis.shape[2]).mT
        spectrum = torch.view_as_complex(self._spectrum)
        torch.view_as_complex(work.view(*batch, *self._spectrum.shape)).mul_(spectrum)
        for axis in (0, 1, 2):
            basis = self.get_buffer(f"_synthesis{axis}")
            work = work.view(*batch, basis.shape[1], -1).mT @ basis
        return work.view(*batch, -1)


def midpoints(n: int) -> Tensor:
    """Return the centres of ``n`` equal parts of ``[0, π]``."""
    return (centred(n) + n / 2) * (math.pi / n)


def _padded_frequencies(n: int) -> Tensor:
    return 2 * math.pi * torch.fft.fftfreq(fast_size(2 * n - 1), dtype=torch.float64, device="cpu")


def _spectrum(kernel: Tensor, frequencies: list[Tensor]) -> Tensor:
    for axis, frequency in enumerate(frequencies):
        offsets = torch.arange(kernel.shape[axis], dtype=torch.float64, device="cpu")
        both_sides = 2 * torch.outer(frequency, offsets).cos()
        both_sides[:, 0] = 1
        kernel = along(both_sides, kernel, axis)
    return kernel

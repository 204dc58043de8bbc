"""Linear convolution with an even kernel, without transforming the zero padding.

A kernel is given at its non-negative offsets, and has the shape of the fields it acts on.
"""

import itertools
import math

import torch
from torch import Tensor, nn

from bqnpm_torch.physics._numerics.tensors import along, fast_size, store
from bqnpm_torch.physics.grid import centred

# Padded samples transformed at once on a CPU: small enough to stay in its cache.
_SLAB = 1 << 18
# The mean edge up to which matrix products beat FFTs.
_LARGEST_FOLDED = 52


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
        return _convolve_planes(fields, spectrum, *_padding(fields, spectrum)).contiguous()


class Slabs(nn.Module):
    """For large volumes: a matrix product along the first axis, then a few planes at a time.

    The kernel is even, so ``n`` cosines and ``n`` sines diagonalise it along an axis of ``n``
    voxels. Cosines see only the even part of a field and sines the odd part, which halves the
    product.
    """

    _analysis: Tensor
    _synthesis: Tensor
    _spectrum: Tensor

    def __init__(self, kernel: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__()
        depth, *plane = kernel.shape
        analysis, synthesis = _half_bases(depth)
        spectrum = _spectrum(kernel, [midpoints(depth), *map(_padded_frequencies, plane)])
        spectrum = spectrum.div_(spectrum.numel()).mT
        store(self, dtype, _analysis=analysis, _synthesis=synthesis, _spectrum=spectrum)

    def forward(self, fields: Tensor) -> Tensor:
        views, depth, *plane = fields.shape
        half = (depth + 1) // 2
        near, far = fields[:, :half], fields[:, -half:].flip(1).contiguous()
        parts = fields.new_empty(views, 2, half, *plane)
        torch.add(near, far, out=parts[:, 0])
        torch.sub(near, far, out=parts[:, 1])
        real_parts = torch.view_as_real(parts).flatten(3)
        real_modes = self._analysis @ real_parts

        modes = torch.view_as_complex(real_modes.view(views, 2, depth, *plane, 2))
        spectrum = torch.view_as_complex(self._spectrum)
        count = max(1, _SLAB // (2 * spectrum[0].numel())) if fields.is_cpu else depth
        rows, columns = _padding(modes[:, :, :count], spectrum)
        for slab, factor in zip(modes.split(count, 2), spectrum.split(count), strict=True):
            used = len(factor)
            slab.copy_(_convolve_planes(slab, factor, rows[:, :, :used], columns[:, :, :used]))

        torch.matmul(self._synthesis.mT, real_modes, out=real_parts)
        even, odd = parts.unbind(1)
        result = fields.new_empty(fields.shape)
        result[:, -half:] = torch.sub(even, odd, out=far).flip(1)
        torch.add(even, odd, out=result[:, :half])
        return result


class Folded(nn.Module):
    """For small volumes of any size: cosines and sines along every axis, as matrix products.

    The volume is folded into eight octants, even or odd along each axis, as in :class:`Slabs`.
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
            analysis, synthesis = (basis[parities[:, axis]] for basis in _half_bases(n))
            store(self, dtype, **{f"_analysis{axis}": analysis, f"_synthesis{axis}": synthesis})

        numbers = torch.arange(2 * kernel.numel(), device="cpu").view(*shape, 2).movedim(-1, 0)
        corner = tuple(slice(n) for n in (2, *((n + 1) // 2 for n in shape)))
        mirrors = [[axis + 1 for axis in range(3) if p[axis]] for p in parities.tolist()]
        fold = torch.stack([numbers.flip(axes)[corner] for axes in mirrors]).flatten()
        unfold = fold.new_empty(numbers.numel())
        unfold.scatter_(0, fold, torch.arange(len(fold), device="cpu"))
        spectrum = _spectrum(kernel, [midpoints(n) for n in shape]) / kernel.numel()
        signs = 1 - 2 * (parities @ parities.T % 2).double()
        store(self, dtype, _fold=fold, _unfold=unfold, _signs=signs, _spectrum=spectrum)

    def forward(self, fields: Tensor) -> Tensor:
        real = torch.view_as_real(fields.resolve_conj()).flatten(1)
        mirrored = real.gather(1, self._fold.expand(len(real), -1))
        octants = self._signs @ mirrored.view(len(real), 8, -1)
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


def _half_bases(n: int) -> tuple[Tensor, Tensor]:
    """Return the cosines and the sines on half an axis, to analyse with and to synthesise with."""
    position = centred(n)[: (n + 1) // 2]
    phase = torch.outer(midpoints(n), position)
    basis = torch.stack([phase.cos(), phase.sin()])
    # The middle voxel of an odd axis lies in both halves.
    return torch.where(position == 0, basis / 2, basis), basis


def _padding(planes: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Return the zeros into which :func:`_convolve_planes` copies rows and columns."""
    rows = planes.new_zeros(*planes.shape[:-1], spectrum.shape[-2])
    return rows, planes.new_zeros(*planes.shape[:-2], *spectrum.shape[-2:])


def _convolve_planes(planes: Tensor, spectrum: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Filter the last two axes by a ``spectrum`` that has them swapped."""
    height, width = planes.shape[-2:]
    rows[..., :width] = planes
    columns[..., :height] = torch.fft.fft(rows).mT
    filtered = torch.fft.ifft(torch.fft.fft(columns).mul_(spectrum), norm="forward")
    return torch.fft.ifft(filtered[..., :height].mT, norm="forward")[..., :width]


def _padded_frequencies(n: int) -> Tensor:
    return 2 * math.pi * torch.fft.fftfreq(fast_size(2 * n - 1), dtype=torch.float64, device="cpu")


def _spectrum(kernel: Tensor, frequencies: list[Tensor]) -> Tensor:
    """The spectrum is even too, so each frequency's negative is only looked up."""
    places = []
    for axis, signed in enumerate(frequencies):
        frequency, place = signed.abs().unique(return_inverse=True)
        offsets = torch.arange(kernel.shape[axis], dtype=torch.float64, device="cpu")
        both_sides = 2 * torch.outer(frequency, offsets).cos()
        both_sides[:, 0] = 1
        kernel = along(both_sides, kernel, axis)
        places.append(place.view(-1, *[1] * (kernel.ndim - 1 - axis)))
    return kernel[tuple(places)]

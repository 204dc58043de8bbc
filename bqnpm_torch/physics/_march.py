"""Beam propagation on a CPU, run by ``beam_propagation.c``."""

import ctypes
import functools
import math
import os
from ctypes import c_double, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from bqnpm_torch._compiler import C_TYPES, load_kernel
from bqnpm_torch._device import is_accelerator
from bqnpm_torch.physics.camera import Camera

_SOURCE = Path(__file__).with_name("beam_propagation.c")
_LARGEST_RADIX, _VECTORS_PER_WAVE = 61, 5  # as in the kernel
# With fewer pixels each, threads spend their time waiting for each other.
_PIXELS_PER_THREAD = 1 << 12
_IMPORTED_BY = os.getpid()


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Axis(ctypes.Structure):
    _fields_ = (*_fields(c_int64, "n inside stages"), *_fields(c_void_p, "radix root frequency"))


class _March(ctypes.Structure):
    _fields_ = (
        *_fields(_Axis, "y x"),
        *_fields(c_int64, "slices threads views count"),
        *_fields(c_double, "k depth grazing"),
        *_fields(c_void_p, "beams volume_re volume_im gradient_re gradient_im"),
        *_fields(c_void_p, "work kept place data"),
    )


class March:
    """The kernel, set up for one camera. A 2D grid is a 3D one that is one voxel wide.

    Attributes:
        together: The views of one call. In 2D they fill the lanes of the kernel's vectors.
    """

    def __init__(
        self, kernel: ctypes.CDLL, camera: Camera, period: tuple[int, ...], grazing: float
    ) -> None:
        kernel.count_lanes(ctypes.byref(lanes := c_int64()))
        self._kernel, self._camera, self._grazing = kernel, camera, grazing
        self._period, self._shape = (*period, 1)[:2], (*camera.grid.shape, 1)[:3]
        self.lanes, self._flat = lanes.value, len(period) == 1
        self.together = self.lanes if self._flat else 1

    @classmethod
    def of(cls, camera: Camera, period: tuple[int, ...], grazing: float) -> "March | None":
        """Return ``None`` where the work is left to torch."""
        if is_accelerator(camera.device) or (size := camera.dtype.itemsize) not in C_TYPES:
            return None
        if any(radix > _LARGEST_RADIX for n in period for radix in _radices(n)):
            return None
        kernel = load_kernel(_SOURCE, "beam propagation", REAL=C_TYPES[size], BYTES=size)
        return None if kernel is None else cls(kernel, camera, period, grazing)

    @property
    def kept_shape(self) -> tuple[int, int, int]:
        """The real numbers that one call keeps for its gradient."""
        depth, height, width = self._shape
        return depth, height, 2 * self._padded(width)

    def places(self, index: Tensor) -> Tensor:
        """Turn places in a flat spectrum into those in the kernel's."""
        width, lanes = self._period[1], self.lanes
        down, across = (_tables(n, self._camera.dtype)[3] for n in self._period)
        if self._flat:
            return down.take(index) * (_VECTORS_PER_WAVE * lanes)
        rows = down // lanes * (width * _VECTORS_PER_WAVE * lanes) + down % lanes
        return (rows[:, None] + across * (_VECTORS_PER_WAVE * lanes)).take(index)

    def run(
        self,
        parts: Tensor,
        views: Tensor,
        places: Tensor,
        data: Tensor,
        kept: Tensor | None,
        gradient: Tensor | None = None,
    ) -> None:
        """Write ``data`` and ``kept``; or, given a ``gradient``, read them and add to that.

        All are contiguous. ``parts`` and ``gradient`` stack a real part and perhaps an imaginary.
        """
        camera = self._camera
        # OpenMP's threads do not survive a fork.
        threads = torch.get_num_threads() if os.getpid() == _IMPORTED_BY else 1
        threads = max(1, min(threads, math.prod(self._period) // _PIXELS_PER_THREAD))
        height, width = map(self._padded, self._period)
        work = parts.new_empty(
            width * ((2 + _VECTORS_PER_WAVE) * height + 2 * threads * self.lanes)
        )
        tables = [_tables(n, camera.dtype)[:3] for n in self._period]
        axes = (
            _Axis(n, inside, len(table[0]), *map(Tensor.data_ptr, table))
            for n, inside, table in zip(self._period, self._shape[1:], tables, strict=True)
        )
        job = _March(*axes, self._shape[0], threads, 0, places.shape[1])
        job.k, job.depth, job.grazing = camera.wavenumber, camera.grid.aspect, self._grazing
        job.work = work.data_ptr()
        job.volume_re, job.volume_im = _addresses(parts)
        if gradient is not None:
            job.gradient_re, job.gradient_im = _addresses(gradient)
        march = self._kernel.march_rows if self._flat else self._kernel.march
        beams = camera._illumination[views].to(parts.dtype).contiguous()
        for call, i in enumerate(range(0, len(views), self.together)):
            job.views, job.beams = min(self.together, len(views) - i), beams[i].data_ptr()
            job.place, job.data = places[i].data_ptr(), data[i].data_ptr()
            job.kept = None if kept is None else kept[call].data_ptr()
            march(ctypes.byref(job), c_int64(gradient is not None))

    def _padded(self, n: int) -> int:
        return n + -n % self.lanes


def _addresses(parts: Tensor) -> tuple[int, int | None]:
    return parts.data_ptr(), parts[1].data_ptr() if len(parts) == 2 else None


@functools.cache
def _radices(n: int) -> tuple[int, ...]:
    if n == 1:
        return ()
    radix = next(p for p in (12, 4, *range(2, n + 1)) if n % p == 0)
    return (radix, *_radices(n // radix))


@functools.cache
def _tables(n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return an axis's radices, roots and frequencies, and where each harmonic ends up."""
    order = [0]
    for radix in reversed(_radices(n)):
        order = [digit + radix * rest for digit in range(radix) for rest in order]
    harmonics = torch.tensor(order, device="cpu")
    angle = torch.arange(n, dtype=torch.float64, device="cpu") * (-2 * math.pi / n)
    return (
        torch.tensor(_radices(n), dtype=torch.long, device="cpu"),
        torch.stack([angle.cos(), angle.sin()], 1).to(dtype),
        2 * math.pi * torch.fft.fftfreq(n, dtype=dtype, device="cpu")[harmonics],
        harmonics.argsort(),
    )

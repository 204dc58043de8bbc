"""The solver's kernels for total variation on the CPU, run by ``total_variation.c``."""

import ctypes
import functools
import math
import os
import threading
from collections.abc import Sequence
from ctypes import c_double, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from bqnpm_torch._compiler import C_TYPES, load_kernel
from bqnpm_torch._device import is_accelerator
from bqnpm_torch.prox._box import Box, plain_bounds
from bqnpm_torch.prox._kernels import Kernels, Linearisation, TorchKernels, check_dual
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._prior import Prior, scaled_axes
from bqnpm_torch.prox._rates import Profile, dual_rates
from bqnpm_torch.prox._tensors import as_real
from bqnpm_torch.prox._total_variation import TotalVariation

_SOURCE = Path(__file__).with_name("total_variation.c")
_CHUNK, _GROUPS = 8192, 64  # as in the kernel
_LARGEST_KEPT = 2**22  # entries; larger workspaces are freed after each solve
_IMPORTED_BY = os.getpid()
# The arguments of each entry point, after the problem.
_SIGNATURES = {
    "start": (),
    "linearise": (c_double, c_void_p, c_void_p),
    "penalty": (c_void_p,),
    "roughness": (c_void_p,),
    "ascend": (c_double, c_int64, c_void_p, c_void_p, c_void_p),
    "follow": (c_double, c_int64, c_void_p, c_void_p),
}


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("size", "rank", "threads", "pitch")),
        ("stride", c_int64 * 3),
        ("scale", c_double * 3),
        ("bounds", c_double * 4),
        *((name, c_double) for name in ("weight", "diagonal", "sign")),
        *((name, c_void_p) for name in ("interior", "v", "factors", "x", "z", "previous_z")),
        *((name, c_void_p) for name in ("dual", "previous_dual", "partial", "inverse", "rates")),
    )


def fused_kernels(
    v: Tensor, metric: LowRankMetric, prior: Prior, box: Box | None, shared: bool = True
) -> "FusedKernels | None":
    """The fused kernels for a contiguous ``v``, or ``None`` where the kernel does not apply.

    ``shared`` kernels hold their values only until this thread makes others.
    """
    # A subclass of the prior or of Tensor may have changed what the kernel hard-codes.
    if type(prior) is not TotalVariation or type(v) is not Tensor:
        return None
    if is_accelerator(v.device):
        return None
    bounds = plain_bounds(box, v)
    axes = scaled_axes(prior.dims, prior.spacing, v.ndim)
    if bounds is None or len(axes) > 3:
        return None
    form = {"AXES": len(axes), "ISOTROPIC": int(prior.isotropic), "PARTS": 1 + v.is_complex()}
    if metric._diagonal_range[0] < metric._diagonal_range[1]:
        form["PROFILE"] = 1
    kernel = load_kernel(
        _SOURCE, "total variation", REAL=C_TYPES[v.dtype.to_real().itemsize], **form
    )
    if kernel is None:
        return None
    return FusedKernels(kernel, v, metric, prior, axes, bounds, shared)


def _form(prior: TotalVariation) -> tuple[object, ...]:
    return prior.isotropic, prior.dims, prior.spacing


def _threads() -> int:
    """OpenMP's threads do not survive a fork: a child that waits for them hangs."""
    return torch.get_num_threads() if os.getpid() == _IMPORTED_BY else 1


class FusedKernels(Kernels):
    """``Kernels`` in C. This object keeps alive every tensor that the kernel points to."""

    def __init__(
        self,
        kernel: ctypes.CDLL,
        v: Tensor,
        metric: LowRankMetric,
        prior: TotalVariation,
        axes: list[tuple[int, float]],
        bounds: list[float],
        shared: bool,
    ) -> None:
        self._kernel, self._form, self._like = kernel, _form(prior), v
        self._axes = tuple(axis for axis, _ in axes)
        _, rows = metric._parts_for(v)
        self._profile, self._posed = metric._profile_for(v), (v, metric, prior)
        self._whole = torch.view_as_complex if v.is_complex() else lambda parts: parts
        self._v = v = as_real(v)
        self._rows = v.new_empty(0) if rows is None else rows.contiguous()
        self._rank = rank = len(self._rows)
        self._diagonal = metric._diagonal_range[0]
        size = v.numel()
        allocate = _kept_workspace if shared and size <= _LARGEST_KEPT else _Workspace
        self._space = space = allocate(v.shape, self._axes, v.dtype, threading.get_ident())
        self._duals = [*map(self._whole, space.duals)]
        self._certificate = self._sums(3)
        self._partial = self._sums(max(_GROUPS * (2 + rank + rank**2), rank * (size // _CHUNK + 1)))
        self._problem = _Problem(
            size=size,
            rank=rank,
            threads=_threads(),
            pitch=space.pitch,
            stride=(c_int64 * 3)(*space.strides),
            scale=(c_double * 3)(*(scale for _, scale in axes)),
            bounds=(c_double * 4)(*bounds),
            weight=float(prior.weight),
            diagonal=self._diagonal,
            sign=metric.sign,
            interior=space.interior.data_ptr(),
            v=v.data_ptr(),
            factors=self._rows.data_ptr(),
            x=space.x.data_ptr(),
            z=space.z[0].data_ptr(),
            previous_z=space.z[1].data_ptr(),
            dual=self._duals[0].data_ptr(),
            previous_dual=self._duals[1].data_ptr(),
            partial=self._partial.data_ptr(),
        )
        if self._profile is not None:
            self._inverse, self._rates = torch.empty_like(v), torch.empty_like(v)
            self._problem.inverse = self._inverse.data_ptr()
            self._problem.rates = self._rates.data_ptr()
            self._take(self._profile, prior)

    @property
    def x(self) -> Tensor:
        return self._whole(self._space.x.clone())

    @property
    def dual(self) -> Tensor:
        return self.live_dual.clone(memory_format=torch.contiguous_format)

    @property
    def live_dual(self) -> Tensor:
        return self._duals[0]

    def start(self, dual: Tensor | None) -> None:
        if dual is None:
            self.live_dual.zero_()
        else:
            check_dual(dual, self.live_dual.shape)
            self.live_dual.copy_(dual)
            for component, axis in zip(self.live_dual, self._axes, strict=True):
                component.select(axis, -1).zero_()
        self.resume()

    def resume(self) -> None:
        self._call("start")

    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        rank = self._rank
        sums = self._sums(1 + rank + rank**2)
        self._call("linearise", momentum, multiplier, sums)
        free_gram = sums[1 + rank :].view(rank, rank) / self._diagonal
        return Linearisation(sums[1 : 1 + rank], free_gram, sums[0] * self._diagonal)

    def ascend(
        self, step: float, momenta: Sequence[float], multipliers: Tensor, inverse_jacobian: Tensor
    ) -> Tensor:
        multipliers, inverse_jacobian = multipliers.clone(), inverse_jacobian.contiguous()
        schedule = (c_double * len(momenta))(*momenta)
        self._call("ascend", step, len(momenta), schedule, multipliers, inverse_jacobian)
        if len(momenta) % 2:
            self._duals.reverse()
        return multipliers

    def reuse(
        self, smallest: float, profile: Profile | None, prior: Prior | None, box: Box | None
    ) -> bool:
        if type(prior) is not TotalVariation or _form(prior) != self._form:
            return False
        if (bounds := plain_bounds(box, self._like)) is None:
            return False
        if (profile is None) != (self._profile is None):  # Each has a kernel of its own.
            return False
        if profile is not None and profile is not self._profile:
            self._take(profile, prior)
        problem, self._diagonal = self._problem, smallest
        problem.diagonal, problem.weight, problem.threads = smallest, prior.weight, _threads()
        problem.bounds[:] = bounds
        return True

    def follow(self, step: float, count: int, moved: bool, certify: bool) -> Tensor:
        """One call of the kernel, which always reads ``v`` afresh."""
        x = self._v.new_empty(self._problem.size)
        self._call("follow", step, count, x, self._certificate if certify else None)
        if count % 2:
            self._duals.reverse()
        return x

    def certificate(self, weight: float) -> Tensor:
        return self._certificate

    def penalty(self) -> Tensor:
        sums = self._sums(2)
        self._call("penalty", sums)
        return sums

    def roughness(self) -> Tensor:
        if self._profile is not None:  # Once per solve, so it is not worth a loop in C.
            return TorchKernels(*self._posed, None).roughness()
        gram = self._sums(self._rank, self._rank)
        self._call("roughness", gram)
        return gram / self._diagonal**2

    def _take(self, profile: Profile, prior: Prior) -> None:
        rates = dual_rates(prior, profile, self._like)
        assert rates is not None
        self._profile = profile
        for buffer, values in (self._inverse, profile.values.reciprocal()), (self._rates, rates):
            buffer.copy_(values[..., None] if self._like.is_complex() else values)

    def _sums(self, *shape: int) -> Tensor:
        return self._v.new_empty(shape, dtype=torch.float64)

    def _call(self, name: str, *arguments: float | Tensor | ctypes.Array | None) -> None:
        function = getattr(self._kernel, name)
        if function.argtypes is None:
            function.argtypes = (c_void_p, *_SIGNATURES[name])
        values = [a.data_ptr() if isinstance(a, Tensor) else a for a in arguments]
        function(ctypes.byref(self._problem), *values)


class _Workspace:
    """The kernel's padded buffers. Only the padding, which is never written, outlasts a solve."""

    def __init__(self, shape: torch.Size, axes: tuple[int, ...], dtype: torch.dtype, owner: int):
        self.owner = owner  # the one thread that may use it
        size = shape.numel()
        self.strides = [math.prod(shape[axis + 1 :]) for axis in axes]
        # Whole cache lines, and a few more so that the buffers fall on different cache sets.
        padding = -(-max(self.strides) // 16) * 16 + 80
        self.pitch = -(-size // 16) * 16 + padding
        with torch.inference_mode(False):
            memory = torch.zeros(3 + 2 * len(axes), self.pitch, dtype=dtype, device="cpu")
            self.x, *self.z = memory[:3, :size].view(3, *shape)
            self.duals = memory[3:, padding : padding + size].view(2, len(axes), *shape).unbind()
        self.interior = torch.full(shape, 2 ** len(axes) - 1, dtype=torch.uint8, device="cpu")
        for bit, axis in enumerate(axes):
            self.interior.select(axis, -1).sub_(2**bit)


# Faulting in fresh memory costs as much as thirty dual steps, and an optimizer's call takes ten.
_kept_workspace = functools.lru_cache(maxsize=2)(_Workspace)

"""The Hessian-Schatten norm."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._prior import Prior, checked_dims, checked_spacing, scaled_axes
from bqnpm_torch.prox._spectral import map_singular_values, singular_values
from bqnpm_torch.prox._tensors import magnitude

_Window = tuple[slice, ...]
_Stencil = tuple[int, int, _Window, list[tuple[_Window, float]]]


class HessianSchatten(Prior):
    """``weight · Σ_n ‖(∇²x)_n‖_p``, the ℓ_p norm of the singular values of each voxel's Hessian.

    It favours piecewise linear images, where total variation makes staircases. Pure second
    differences are centred and mixed ones forward. Each is zero where it would leave the tensor,
    so a ramp costs nothing. ``x`` may be complex.

    Args:
        weight: the factor ``λ``.
        p: 1 for the nuclear norm, 2 for the Frobenius norm, or ``math.inf`` for the spectral norm.
        dims: the axes to differentiate, by default all. The others are batch or channel axes.
        spacing: the voxel size, one number or one for each of ``dims``.

    The coefficients have shape ``(len(dims), len(dims), *x.shape)``.
    """

    def __init__(
        self,
        weight: float,
        p: float = 1,
        *,
        dims: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight)
        if p not in (1, 2, math.inf):
            raise InputError(f"p must be 1, 2 or infinity, not {p!r}")
        self.p = float(p)
        self.dims = checked_dims(dims)
        self.spacing = checked_spacing(spacing)

    def transform(self, x: Tensor) -> Tensor:
        size = len(scaled_axes(self.dims, self.spacing, x.ndim))
        hessian = x.new_zeros(size, size, *x.shape)
        for i, j, target, taps in self._stencils(x.ndim):
            for source, factor in taps:
                hessian[i, j][target].add_(x[source], alpha=factor)
            if i != j:
                hessian[j, i] = hessian[i, j]
        return hessian

    def adjoint(self, coefficients: Tensor) -> Tensor:
        x = coefficients.new_zeros(coefficients.shape[2:])
        for i, j, target, taps in self._stencils(x.ndim):
            entry = coefficients[i, j] if i == j else coefficients[i, j] + coefficients[j, i]
            for source, factor in taps:
                x[source].add_(entry[target], alpha=factor)
        return x

    def norm(self, coefficients: Tensor) -> Tensor:
        if self.p == 2 or len(coefficients) == 1:
            return magnitude(coefficients.flatten(0, 1)).sum()
        values = singular_values(coefficients)
        return (values if self.p == 1 else values.amax(0)).sum()

    def project(self, coefficients: Tensor) -> Tensor:
        if self.p == 2 or len(coefficients) == 1:
            return coefficients.div_(magnitude(coefficients.flatten(0, 1)).clamp_(min=1))
        return map_singular_values(coefficients, _cap_each if self.p == 1 else _cap_sum)

    def bound(self, x: Tensor) -> float:
        return sum(4 * scale**2 for _, scale in scaled_axes(self.dims, self.spacing, x.ndim)) ** 2

    def _stencils(self, ndim: int) -> Iterator[_Stencil]:
        """Each entry of the upper triangle, the voxels that have it, and the terms of its sum."""

        def window(*cuts: tuple[int, slice]) -> _Window:
            return tuple(dict(cuts).get(axis, slice(None)) for axis in range(ndim))

        second = ((slice(None, -2), 1), (slice(1, -1), -2), (slice(2, None), 1))
        first = ((slice(None, -1), -1), (slice(1, None), 1))
        axes = enumerate(scaled_axes(self.dims, self.spacing, ndim))
        for (i, (a, s)), (j, (b, t)) in itertools.combinations_with_replacement(axes, 2):
            if i == j:
                taps = [(window((a, cut)), c * s * t) for cut, c in second]
                yield i, j, taps[1][0], taps
            else:
                corners = itertools.product(first, repeat=2)
                taps = [(window((a, m), (b, n)), c * d * s * t) for (m, c), (n, d) in corners]
                yield i, j, taps[0][0], taps


def _cap_each(values: Tensor) -> Tensor:
    return values.clamp(max=1)


def _cap_sum(values: Tensor) -> Tensor:
    """Project values ≥ 0 onto the ℓ₁ ball along the first axis."""
    totals = values.sort(0, descending=True).values.cumsum(0)
    shifts = torch.stack([(total - 1) / count for count, total in enumerate(totals, 1)])
    return (values - shifts.amax(0).clamp_(min=0)).clamp_(min=0)

"""Sparsity in an orthogonal wavelet basis."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._l1 import L1
from bqnpm_torch.prox._prior import checked_count, checked_dims, resolve_dims

_HIGHEST_ORDER = 10  # the filters' roots lose accuracy beyond
_DEFAULT_LEVELS = 4


class Wavelet(L1):
    """``weight · Σ |d|``, over the detail coefficients ``d`` in a periodic Daubechies basis.

    The coarsest approximation is not penalised, so a constant costs nothing. ``x`` may be complex.

    Args:
        weight: the factor ``λ``.
        order: the number of vanishing moments, from 1 (Haar) to 10.
        levels: how often to halve each axis, whose size must be a multiple of ``2**levels``.
            By default as often as the sizes allow, up to four times.
        dims: the axes to transform, by default all. The others are batch or channel axes.

    The coefficients have the shape of ``x``. Each level puts its approximation in the first half
    of every axis, and zeros stand for the coarsest.
    """

    def __init__(
        self,
        weight: float,
        order: int = 2,
        *,
        levels: int | None = None,
        dims: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(weight)
        self.order = checked_count("order", order)
        if self.order > _HIGHEST_ORDER:
            raise InputError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
        self.levels = None if levels is None else checked_count("levels", levels)
        self.dims = checked_dims(dims)

    def transform(self, x: Tensor) -> Tensor:
        axes, levels = self._layout(x.shape)
        coefficients = x.clone()
        for level in range(levels):
            band = _approximation(coefficients, axes, level)
            for axis in axes:
                band.copy_(_analyse(band, axis, self.order))
        _approximation(coefficients, axes, levels).zero_()
        return coefficients

    def adjoint(self, coefficients: Tensor) -> Tensor:
        axes, levels = self._layout(coefficients.shape)
        x = coefficients.clone()
        _approximation(x, axes, levels).zero_()
        for level in reversed(range(levels)):
            band = _approximation(x, axes, level)
            for axis in axes:
                band.copy_(_synthesise(band, axis, self.order))
        return x

    def _layout(self, shape: torch.Size) -> tuple[tuple[int, ...], int]:
        """The axes to transform, and the number of levels."""
        axes = resolve_dims(self.dims, len(shape))
        sizes = tuple(shape[axis] for axis in axes)
        common = math.gcd(*sizes)
        levels = self.levels or max(math.gcd(common, 2**_DEFAULT_LEVELS).bit_length() - 1, 1)
        if common % 2**levels:
            raise InputError(
                f"a Wavelet prior with levels={levels} needs sizes that are multiples of "
                f"{2**levels}, not {sizes}: change the sizes, levels or dims"
            )
        return axes, levels


def _approximation(x: Tensor, axes: tuple[int, ...], level: int) -> Tensor:
    for axis in axes:
        x = x.narrow(axis, 0, x.shape[axis] >> level)
    return x


def _analyse(x: Tensor, axis: int, order: int) -> Tensor:
    """One level along one axis: the low band, then the high band."""
    even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
    for index, (cos, sin) in enumerate(_rotations(order)):
        odd = odd.roll(-1, axis) if index else odd
        even, odd = _rotate(even, odd, cos, sin)
    return torch.cat([even, odd], axis)


def _synthesise(bands: Tensor, axis: int, order: int) -> Tensor:
    """The inverse of ``_analyse``, which is also its adjoint."""
    even, odd = bands.unflatten(axis, (2, -1)).unbind(axis)
    for index, (cos, sin) in reversed([*enumerate(_rotations(order))]):
        even, odd = _rotate(even, odd, cos, -sin)
        odd = odd.roll(1, axis) if index else odd
    return torch.stack([even, odd], axis + 1).flatten(axis, axis + 1)


def _rotate(a: Tensor, b: Tensor, cos: float, sin: float) -> tuple[Tensor, Tensor]:
    return (cos * a).add_(b, alpha=sin), (cos * b).sub_(a, alpha=sin)


@functools.cache
def _rotations(order: int) -> tuple[tuple[float, float], ...]:
    """The filter pair as plane rotations with a shift between them, the first to apply first.

    This lattice form takes half the arithmetic, and stays orthogonal however its angles round.
    """
    low = _lowpass(order)
    high = low.flip(0)
    high[0::2] *= -1
    rotations = []
    for _ in range(order):
        # Undo the last rotation: the angle that clears one end of each filter.
        angle = math.atan2(-high[0], low[0])
        cos, sin = math.cos(angle), math.sin(angle)
        rotations.append((cos, sin))
        low, high = _rotate(low, high, cos, -sin)
        low, high = low[:-2], high[2:]
    return tuple(reversed(rotations))


def _lowpass(order: int) -> Tensor:
    """Daubechies' minimum-phase filter, by spectral factorisation."""
    # |H|² = cos²ⁿ(ω/2) P(sin²(ω/2)). The roots of P are the eigenvalues of its companion matrix.
    roots: list[complex] = []
    if order > 1:
        p = [math.comb(order - 1 + k, k) for k in range(order)]
        companion = torch.ones(order - 2, dtype=torch.float64, device="cpu").diag(-1)
        companion[:, -1] = companion.new_tensor(p[:-1]) / -p[-1]
        roots = torch.linalg.eigvals(companion).tolist()
    # Each gives two zeros of |H|², z and 1/z. Keep the one inside the unit circle.
    pairs = ((1 - 2 * y, 2 * (y * y - y) ** 0.5) for y in roots)
    zeros = [min(a + b, a - b, key=abs) for a, b in pairs]
    taps: list[complex] = [1]
    for zero in [-1] * order + zeros:
        taps = [a - zero * b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
    low = torch.tensor([tap.real for tap in taps], dtype=torch.float64, device="cpu")
    return low / low.norm()

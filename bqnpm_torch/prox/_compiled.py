"""The solver's kernels for total variation off the CPU, fused by ``torch.compile``."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch._device import is_accelerator
from bqnpm_torch.prox._box import Box, plain_bounds
from bqnpm_torch.prox._kernels import Kernels, Linearisation, check_dual
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._prior import Prior, scaled_axes
from bqnpm_torch.prox._rates import Profile, dual_rates
from bqnpm_torch.prox._tensors import as_real, filled
from bqnpm_torch.prox._total_variation import TotalVariation

_log = logging.getLogger(__name__)

# Enough for the momenta of an optimizer's prox, which recur at every step.
_KEPT_NUMBERS = 64

#: Each axis, with the reciprocal of its spacing.
Axes = tuple[tuple[int, Tensor], ...]
#: The weight and the sign, each over the diagonal's smallest entry; and the profile's reciprocal.
Scales = tuple[Tensor, Tensor, Tensor | None]
#: ``v``, the factors, the box, the scales, the axes, and whether the variation is isotropic.
Problem = tuple[Tensor, Tensor, Tensor, Scales, Axes, bool]


def compiled_kernels(
    v: Tensor, metric: LowRankMetric, prior: Prior, box: Box | None
) -> "CompiledKernels | None":
    """The compiled kernels, or ``None`` where they do not apply."""
    if type(prior) is not TotalVariation or type(v) is not Tensor:
        return None
    if not is_accelerator(v.device):
        return None
    bounds = plain_bounds(box, v)
    return None if bounds is None else CompiledKernels(v, metric, prior, bounds)


class CompiledKernels(Kernels):
    """``Kernels`` on real tensors whose last axis holds a number's one or two parts.

    There are two graphs, a dual step and a measurement, and they serve every size and spacing.
    Each forms ``x`` from the dual variable anew, so a new ``v`` needs no pass of its own.
    """

    def __init__(
        self, v: Tensor, metric: LowRankMetric, prior: TotalVariation, bounds: list[float]
    ):
        self._complex, self._v, self._like = v.is_complex(), _parts(v), v
        _, rows = metric._parts_for(v)
        rows = self._v.new_empty(0) if rows is None else rows
        self._rows, self._sign = rows.view(len(rows), *self._v.shape), metric.sign
        self._form = tuple(scaled_axes(prior.dims, prior.spacing, v.ndim)), prior.isotropic
        # Numbers go in as tensors, so that a new value needs no new kernel. They are filled in
        # on the device, since an upload would wait for it.
        self._fill = functools.partial(self._v.new_full, ())
        self._number = functools.lru_cache(_KEPT_NUMBERS)(self._fill)
        self._axes = tuple((axis, self._fill(scale)) for axis, scale in self._form[0])
        self._bounds = bounds
        self._box = filled(bounds, self._v).view(2, 2)[:, : self._v.shape[-1]]
        self._none = [v.new_empty(n, dtype=torch.float64) for n in ((0,), (2, 0), (0, 0))]
        self._length = 1.0, self._number(1.0)
        self._profile: Profile | None = None
        self._inverse: Tensor | None = None
        self._rates: Tensor | None = None
        self._take(metric._diagonal_range[0], metric._profile_for(v), prior)

    @property
    def x(self) -> Tensor:
        return self._whole(self._x)

    @property
    def dual(self) -> Tensor:
        return self._whole(self._duals[1])

    def start(self, dual: Tensor | None) -> None:
        shape = (len(self._axes), *self._v.shape)
        if dual is not None:
            check_dual(dual, shape[:-1])
        start = self._v.new_zeros(shape) if dual is None else _parts(dual).to(self._v).contiguous()
        self._duals = start.clone(), start

    def resume(self) -> None:
        """Nothing here is derived from ``v``."""

    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        coordinates, gram = self._measure(multiplier, momentum)
        return Linearisation(coordinates, gram / self._diagonal, self._sums[2] * self._diagonal)

    def ascend(
        self, step: float, momenta: Sequence[float], multipliers: Tensor, inverse_jacobian: Tensor
    ) -> Tensor:
        if step != self._length[0]:
            self._length = step, self._fill(step)
        for momentum in momenta:
            rates = self._length[1], self._number(1 + momentum), self._rates
            arguments = self._duals, multipliers, inverse_jacobian, rates, self._problem
            dual, multipliers = _fused(_step)(*arguments)
            self._duals = self._duals[1], dual
        return multipliers

    def follow(self, step: float, count: int, moved: bool, certify: bool) -> Tensor:
        self.ascend(step, [age / (age + 4) for age in range(count)], *self._none[1:])
        self._measure(self._none[0], 0.0)
        return self._x.reshape(-1)

    def certificate(self, weight: float) -> Tensor:
        return torch.cat([weight * self._sums[:2], self._diagonal * self._sums[2:]])

    def reuse(
        self, smallest: float, profile: Profile | None, prior: Prior | None, box: Box | None
    ) -> bool:
        if type(prior) is not TotalVariation or plain_bounds(box, self._like) != self._bounds:
            return False
        axes = tuple(scaled_axes(prior.dims, prior.spacing, self._like.ndim))
        if (axes, prior.isotropic) != self._form:
            return False
        self._take(smallest, profile, prior)
        return True

    def penalty(self) -> Tensor:
        return self._sums[:2]

    def roughness(self) -> Tensor:
        rows = _times(self._inverse, self._rows)
        rough = torch.stack([_gradient(u, self._axes) for u in rows])
        gram = _times(self._rates, rough).flatten(1) @ rough.flatten(1).T
        return gram.double() / self._diagonal**2

    def _measure(self, multiplier: Tensor, momentum: float) -> tuple[Tensor, Tensor]:
        arguments = self._duals, self._number(1.0 + momentum), multiplier, self._problem
        self._x, coordinates, gram, self._sums = _fused(_measure)(*arguments)
        return coordinates, gram

    def _take(self, smallest: float, profile: Profile | None, prior: Prior) -> None:
        if profile is not self._profile:
            rates = dual_rates(prior, profile, self._like)
            self._rates = None if rates is None else rates[..., None]
            self._inverse = None if profile is None else profile.values.reciprocal()[..., None]
        self._profile, self._diagonal = profile, smallest
        weight, sign = (self._fill(n / smallest) for n in (prior.weight, self._sign))
        scales = weight, sign, self._inverse
        self._problem: Problem = self._v, self._rows, self._box, scales, self._axes, self._form[1]

    def _whole(self, parts: Tensor) -> Tensor:
        return torch.view_as_complex(parts) if self._complex else parts[..., 0]


def _parts(x: Tensor) -> Tensor:
    return as_real(x) if x.is_complex() else x[..., None]


_broken: set[Callable[..., Any]] = set()


@functools.cache
def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at first use. Where that fails, as without a compiler, run the same code as it is."""

    def call(*arguments: Any) -> Any:
        if not _broken:
            try:
                return compiled()(*arguments)
            except Exception as error:  # The back ends raise a dozen unrelated types.
                result = function(*arguments)  # A fault of the arguments' own is raised here.
                _broken.add(function)
                reason = str(error).strip().partition("\n")[0]
                _log.warning(
                    "torch.compile failed, so the prox runs unfused and slower: %s", reason
                )
                return result
        return function(*arguments)

    compiled = functools.cache(lambda: torch.compile(function, fullgraph=True, dynamic=True))
    return call


def _times(factor: Tensor | None, x: Tensor) -> Tensor:
    return x if factor is None else factor * x


def _gradient(x: Tensor, axes: Axes) -> Tensor:
    return torch.stack([s * x.diff(dim=a, append=x.narrow(a, x.shape[a] - 1, 1)) for a, s in axes])


def _lengths(coefficients: Tensor, isotropic: bool) -> Tensor:
    return coefficients.square().sum((0, -1) if isotropic else -1, keepdim=True).sqrt()


def _unclamped(dual: Tensor, multiplier: Tensor, problem: Problem) -> Tensor:
    z, rows, _, (weight, sign, inverse), axes, _ = problem
    for index, (axis, scale) in enumerate(axes):
        inner = dual[index].narrow(axis, 0, z.shape[axis] - 1)
        edge = torch.zeros_like(z.narrow(axis, 0, 1))
        z = z + weight * scale * _times(inverse, inner.diff(1, axis, edge, edge))
    for j in range(len(rows)):
        z = z - sign * multiplier[j].to(z.dtype) * _times(inverse, rows[j])
    return z


def _coordinates(rows: Tensor, change: Tensor) -> Tensor:
    return (rows * change).flatten(1).sum(1).double()


def _measure(
    duals: tuple[Tensor, Tensor], ahead: Tensor, multiplier: Tensor, problem: Problem
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return ``x``, its coordinates and free Gram matrix; its norm, pairing and distance."""
    v, rows, box, (_, _, inverse), axes, isotropic = problem
    free, dual = _unclamped(duals[0].lerp(duals[1], ahead), multiplier, problem), duals[1]
    x = free.clamp(box[0], box[1])
    gram = (rows[:, None] * _times(inverse, rows) * (x == free)).flatten(2).sum(2).double()
    squares = (x - v).square() if inverse is None else (x - v).square() / inverse
    coefficients = _gradient(x, axes)
    sums = _lengths(coefficients, isotropic).sum(), (dual * coefficients).sum(), squares.sum()
    return x, _coordinates(rows, x - v), gram, torch.stack(sums).double()


def _step(
    duals: tuple[Tensor, Tensor],
    multipliers: Tensor,
    inverse_jacobian: Tensor,
    rates: tuple[Tensor, Tensor, Tensor | None],
    problem: Problem,
) -> tuple[Tensor, Tensor]:
    """One dual step, and the Newton correction that follows it.

    ``rates`` holds the step, one plus the momentum, and the factors on the step.
    """
    v, rows, box, _, axes, isotropic = problem
    ahead = multipliers[0] + rates[1] * (multipliers[1] - multipliers[0])
    dual = duals[0].lerp(duals[1], rates[1])
    x = _unclamped(dual, ahead, problem).clamp(box[0], box[1])
    dual = dual + rates[0] * _times(rates[2], _gradient(x, axes))
    dual = dual / _lengths(dual, isotropic).clamp(min=1)
    if len(rows):
        x = _unclamped(dual, ahead, problem).clamp(box[0], box[1])
        correction = (inverse_jacobian * (_coordinates(rows, x - v) - ahead)).sum(1)
        multipliers = torch.stack([multipliers[1], ahead + correction])
    return dual, multipliers

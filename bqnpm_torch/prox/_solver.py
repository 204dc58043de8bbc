"""The weighted proximal map, by accelerated projected ascent on its dual."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch._device import check_float64
from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._box import Box
from bqnpm_torch.prox._compiled import compiled_kernels
from bqnpm_torch.prox._fused import fused_kernels
from bqnpm_torch.prox._kernels import Kernels, TorchKernels
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._newton import Newton
from bqnpm_torch.prox._prior import Prior, checked_weight
from bqnpm_torch.prox._tensors import as_real

_DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-9}
# Dual steps between checks. A check costs about one step, and makes a GPU wait.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 5, 40
# Past this condition number of Σ⁻¹B, tracking the multiplier is not worth a try.
_STIFF = 1e3
# An excess above this share of the objective means that tracking has spoilt the dual variable.
_LOST = 0.1


class ProxResult(NamedTuple):
    """What ``weighted_prox`` returns.

    Attributes:
        x: the solution, which satisfies the constraint whether or not it converged.
        converged: whether the duality gap certifies the tolerance.
        iterations: the number of dual steps.
        dual: the warm start for a later call; ``None`` without a prior.
    """

    x: Tensor
    converged: bool
    iterations: int
    dual: Tensor | None


def weighted_prox(
    v: Tensor,
    metric: LowRankMetric | None = None,
    prior: Prior | None = None,
    constraint: Box | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 5000,
    dual: Tensor | None = None,
) -> ProxResult:
    """Minimise ``½‖x − v‖²_B + prior(x)`` over the constraint.

    Args:
        v: a real or complex tensor in single or double precision.
        metric: ``B``; by default the identity.
        prior: ``weight · norm(Kx)``, or none.
        constraint: a ``Box``, or none.
        tol: stop once the duality gap is at most ``tol`` times the objective. The default is 1e-4
            in single precision and 1e-9 in double.
        max_iter: the most dual steps to take. The first check comes after five, so a call with a
            warm start always refines it. Under a low-rank metric and a box, a solve may have to
            begin again, once; the steps that it discards are not counted.
        dual: ``.dual`` of an earlier result. It lies in the unit ball of the dual norm, so it stays
            valid when ``v``, the metric or the weight change.

    The result depends on the arguments alone, modifies none, and carries no autograd graph.
    """
    return solve_prox(v, metric, prior, constraint, tol, max_iter, dual)[0]


@torch.no_grad()
def solve_prox(
    v: Tensor,
    metric: LowRankMetric | None,
    prior: Prior | None,
    constraint: Box | None,
    tol: float | None,
    max_iter: int,
    dual: Tensor | None,
) -> tuple[ProxResult, float]:
    """``weighted_prox``, and the duality gap that it leaves, as a share of the objective."""
    _check_arguments(v, metric, prior, constraint, tol, max_iter)
    check_float64(v.device)
    v = v.detach().resolve_conj().contiguous()
    metric = LowRankMetric(1.0) if metric is None else metric
    tol = _DEFAULT_TOL[v.real.dtype] if tol is None else tol
    size = torch.linalg.vector_norm(as_real(v)).item()
    if not math.isfinite(size):
        raise InputError(f"v holds NaN or infinite values, or its norm overflows {v.dtype}")

    active = prior is not None and checked_weight(prior.weight) > 0 and v.numel() > 0
    bound = float(prior.bound(v)) if prior is not None and active else 0.0
    if not 0 <= bound < math.inf:
        raise InputError(f"{type(prior).__name__}.bound must be finite and ≥ 0, not {bound}")
    if prior is None or bound == 0:
        x, gap = _project(v, metric, constraint, size)
        converged = gap <= max(tol, torch.finfo(v.dtype).eps)
        return ProxResult(x, converged, 0, None if prior is None else dual), gap

    kernels = make_kernels(v, metric, prior, constraint)
    ascent = _DualAscent(kernels, v, metric, float(prior.weight), bound, size, tol)
    return ascent.run(dual, max_iter)


def make_kernels(
    v: Tensor, metric: LowRankMetric, prior: Prior, box: Box | None, shared: bool = True
) -> Kernels:
    problem = v, metric, prior, box
    return fused_kernels(*problem, shared) or compiled_kernels(*problem) or TorchKernels(*problem)


def _project(
    v: Tensor, metric: LowRankMetric, box: Box | None, size: float
) -> tuple[Tensor, float]:
    """The prox without a prior: the projection onto the box in the metric, and its gap."""
    kernels = TorchKernels(v, metric, None, box)
    if box is None or metric.factors is None:
        return v.clone() if box is None else box.project(v), 0.0
    kernels.start(None)
    newton = Newton(kernels, metric, v, size)
    eps = torch.finfo(v.dtype).eps
    # Newton's last digits are nearly free, so take them all.
    multiplier = newton.solve(newton.zero(), eps**2)
    distance, excess = newton.assess(multiplier, kernels.linearise(multiplier)).tolist()
    return kernels.x, excess / (distance or 1.0)


class _Certificate(NamedTuple):
    objective: float
    gap: float  # bounds the objective's distance from its minimum
    excess: float  # the part of the gap that is due to an inexact multiplier


class _TrackingLostError(Exception):
    """The multiplier ran away, as it can once its Jacobian has grown by a third since a check."""


class _DualAscent:
    """FISTA on ``max_p min_x ½‖x − v‖²_B + weight · ⟨p, Kx⟩``, over the unit ball and the box.

    The inner minimum needs the multiplier ``β`` of ``_newton``. Between checks ``β`` is only
    tracked, with one correction per step and no value read back. If a check finds that tracking
    fell behind, the rest of the run solves for ``β`` at every step. If it ran away, the run begins
    again in that way.
    """

    def __init__(
        self,
        kernels: Kernels,
        v: Tensor,
        metric: LowRankMetric,
        weight: float,
        bound: float,
        size: float,
        tol: float,
    ) -> None:
        self._kernels = kernels
        self._newton = Newton(kernels, metric, v, size)
        self._weight = weight
        self._tol = tol
        self._eps = torch.finfo(v.dtype).eps
        self._newton_tol = 0.01 * max(min(tol, 1e-4), self._eps)
        low, high = metric._relative_spectrum
        self._exact = high > _STIFF * low
        # A shorter step is always safe: keep the squares of ``step · Kx`` from overflowing.
        smallest, largest = metric._diagonal_range
        self._step = 1 / max(
            weight * _dual_curvature(kernels, metric, bound),
            math.sqrt(bound) * size * (largest / smallest) / torch.finfo(v.dtype).max ** 0.4,
            torch.finfo(v.dtype).tiny,
        )
        # What the prior can make of the rounding of v. An objective below this is zero.
        self._negligible = self._eps * weight * math.sqrt(bound * v.numel()) * size

    def run(self, dual: Tensor | None, max_iter: int) -> tuple[ProxResult, float]:
        try:
            return self._ascend(dual, max_iter)
        except _TrackingLostError:
            self._exact = True
            return self._ascend(dual, max_iter)

    def _ascend(self, dual: Tensor | None, max_iter: int) -> tuple[ProxResult, float]:
        self._start(dual)
        iterations, lower_bound, warm = 0, -math.inf, dual is not None
        block = _SHORTEST_BLOCK
        while True:
            block = min(block, max_iter - iterations)
            self._advance(block)
            iterations += block
            objective, gap, _ = self._certify()
            converged = gap <= self._tol * objective or objective <= self._negligible
            if converged or iterations >= max_iter:
                result = ProxResult(self._kernels.x, converged, iterations, self._kernels.dual)
                return result, gap / (objective or 1.0)
            block = _next_block(iterations, gap, self._tol * objective)
            previous, lower_bound = lower_bound, objective - gap
            if warm and lower_bound < 0:
                # Zero is a better dual point, and the exact one if the objective is zero.
                self._start(None)
                warm, block = False, _SHORTEST_BLOCK
            elif lower_bound < previous - 16 * self._eps * objective:
                self._age = 0  # the momentum overshot
                self._exact = True

    def _start(self, dual: Tensor | None) -> None:
        self._kernels.start(dual)
        self._age = 0
        # The previous multiplier, and the current one.
        self._multipliers = self._newton.estimate(self._newton_tol).repeat(2, 1)

    def _advance(self, steps: int) -> None:
        momenta = [age / (age + 4) for age in range(self._age, self._age + steps)]
        self._age += steps
        ascend, inverse = self._kernels.ascend, self._newton.inverse_jacobian()
        if not (self._exact and self._newton.rank):
            self._multipliers = ascend(self._step, momenta, self._multipliers, inverse)
            return
        previous, multiplier = self._multipliers
        for momentum in momenta:
            guess = previous.lerp(multiplier, 1 + momentum)
            previous, multiplier = multiplier, self._newton.solve(guess, self._eps**2, momentum)
            # Two equal multipliers extrapolate to themselves.
            ascend(self._step, [momentum], multiplier.repeat(2, 1), inverse)
        self._multipliers = torch.stack([previous, multiplier])

    def _certify(self) -> _Certificate:
        if not self._exact:
            objective, gap, excess = certificate = self._measure()
            if not (excess <= _LOST * objective and math.isfinite(objective + gap)):
                raise _TrackingLostError
            if excess <= 0.1 * max(gap, self._tol * objective):
                return certificate
            self._exact = True
        self._multipliers[1] = self._newton.solve(self._multipliers[1], self._eps**2)
        certificate = self._measure()
        if not math.isfinite(certificate.objective + certificate.gap):
            raise InputError(
                "the prox met NaN or infinite values: check the warm start, the prior's methods, "
                "and that the scale of the problem suits its dtype"
            )
        return certificate

    def _measure(self) -> _Certificate:
        multiplier = self._multipliers[1]
        point = self._kernels.linearise(multiplier)
        values = torch.cat([self._newton.assess(multiplier, point), self._kernels.penalty()])
        distance, excess, norm, pairing = values.tolist()
        # The quadratic terms of the primal and the dual value are equal, and never subtracted.
        # What remains cannot be known to better than its rounding.
        gap = self._weight * max(norm - pairing, self._eps * norm) + excess
        return _Certificate(distance + self._weight * norm, gap, excess)


def _next_block(iterations: int, gap: float, target: float) -> int:
    """The steps until the gap meets its target, if it falls as fast as ``iterations⁻³``."""
    needed = iterations * (math.cbrt(gap / target) - 1) if target > 0 else math.inf
    return int(min(max(needed, _SHORTEST_BLOCK), _LONGEST_BLOCK))


def _dual_curvature(kernels: Kernels, metric: LowRankMetric, bound: float) -> float:
    """An upper bound on ``‖KB⁻¹Kᵀ‖``, whose reciprocal is the dual step for unit weight."""
    diagonal_part = bound / metric._diagonal_range[0]
    low, _ = metric._relative_spectrum
    if low > 0.8:
        return diagonal_part / low
    # B⁻¹ = Σ⁻¹ + WWᵀ, and K all but ignores smooth columns of W, however long they are.
    mixing = metric._inverse_root
    roughness = (mixing.T @ kernels.roughness() @ mixing).cpu()
    if not roughness.isfinite().all():
        return diagonal_part / low
    return min(diagonal_part / low, diagonal_part + torch.linalg.eigvalsh(roughness)[-1].item())


def _check_arguments(
    v: object, metric: object, prior: object, box: object, tol: float | None, max_iter: int
) -> None:
    if not isinstance(v, Tensor) or v.real.dtype not in _DEFAULT_TOL:
        found = v.dtype if isinstance(v, Tensor) else type(v).__name__
        raise InputError(f"v must be a tensor in single or double precision, not {found}")
    for name, value, kind in (
        ("metric", metric, LowRankMetric),
        ("prior", prior, Prior),
        ("constraint", box, Box),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
    if tol is not None and not tol >= 0:
        raise InputError(f"tol must be ≥ 0, not {tol}")
    if not isinstance(max_iter, int) or max_iter < 1:
        raise InputError(f"max_iter must be an integer ≥ 1, not {max_iter!r}")

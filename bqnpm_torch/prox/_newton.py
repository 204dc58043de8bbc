"""Semi-smooth Newton for the box projection under a low-rank metric.

The primal point ``x(β)`` of ``_kernels`` is the exact one where

    φ(β) = β − Uᵀ(x(β) − v) = 0,    with Jacobian    J = I + sign · UᵀDΣ⁻¹U.

``J`` is positive definite for either sign, so ``φ`` is the gradient of a strongly convex, piecewise
quadratic function of ``rank`` variables. A line search on that function rules out cycles.
"""

import math

import torch
from torch import Tensor

from bqnpm_torch.prox._kernels import Kernels, Linearisation
from bqnpm_torch.prox._metric import LowRankMetric

_MAX_STEPS = 100
_MAX_BACKTRACKS = 30
# The uphill slope that a step may end on, as a share of the downhill slope it began with.
_OVERSHOOT = 1e-3


class Newton:
    """Finds and follows the multiplier ``β``. At rank 0 it is empty, and costs nothing."""

    def __init__(self, kernels: Kernels, metric: LowRankMetric, v: Tensor, size: float) -> None:
        """``size`` is the norm of ``v``."""
        self._kernels = kernels
        self._metric = metric
        self._sign = metric.sign
        self._eps = torch.finfo(v.dtype).eps
        self._size = size * math.sqrt(metric._diagonal_range[1])
        self.rank = 0 if metric.factors is None else len(metric.factors)
        self._identity = torch.eye(self.rank, dtype=torch.float64, device=v.device)
        self._free_gram = self._error_form = self._identity
        if self.rank:
            # UᵀB⁻¹U
            self._error_form = metric._gram @ metric._inverse_root @ metric._inverse_root.T

    def zero(self) -> Tensor:
        return self._identity.new_zeros(self.rank)

    def assess(self, multiplier: Tensor, point: Linearisation) -> Tensor:
        """``½‖x − v‖²_B``, and a bound on what an inexact multiplier adds to the duality gap.

        ``x(β)`` is exact for a problem whose gradient is off by ``Uφ``, so strong convexity bounds
        the excess by ``½‖Uφ‖²`` in the metric ``B⁻¹``. The point's Jacobian is kept.
        """
        if not self.rank:
            return torch.stack([point.distance / 2, torch.zeros_like(point.distance)])
        self._free_gram = point.free_gram
        residual = multiplier - point.coordinates
        distance = point.distance + self._sign * (point.coordinates @ point.coordinates)
        return torch.stack([distance, residual @ self._error_form @ residual]) / 2

    def inverse_jacobian(self) -> Tensor:
        """``J⁻¹`` at the point last assessed."""
        if not self.rank:
            return self._identity
        return torch.linalg.inv_ex(self._identity.add(self._free_gram, alpha=self._sign)).inverse

    def estimate(self, tol: float) -> Tensor:
        """Close to ``solve`` from zero, a pass sooner: the last step is taken on trust."""
        if not self.rank:
            return self.zero()
        multiplier, point = self._iterate(self.zero(), math.sqrt(tol), 0.0)
        return multiplier.addmv(self.inverse_jacobian(), point.coordinates - multiplier)

    def solve(self, multiplier: Tensor, tol: float, momentum: float = 0.0) -> Tensor:
        """Iterate until the excess is below ``tol · ½‖x − v‖²_B``, or only rounding is left."""
        return self._iterate(multiplier, tol, momentum)[0] if self.rank else multiplier

    def _iterate(
        self, multiplier: Tensor, tol: float, momentum: float
    ) -> tuple[Tensor, Linearisation]:
        point = self._kernels.linearise(multiplier, momentum)
        for _ in range(_MAX_STEPS):
            distance, excess = self.assess(multiplier, point).tolist()
            if not excess > tol * distance:
                break
            multiplier, point, settled = self._search(multiplier, point, momentum)
            if settled:
                break
        return multiplier, point

    def _search(
        self, multiplier: Tensor, point: Linearisation, momentum: float
    ) -> tuple[Tensor, Linearisation, bool]:
        """Take the Newton step, shortened if it overshoots the minimum along its line.

        Only slopes ``⟨φ, direction⟩`` are compared: near the solution the function's values differ
        by less than their rounding. The flag says that no further step can help.
        """
        downhill = point.coordinates - multiplier
        direction = self.inverse_jacobian() @ downhill
        initial = -(downhill @ direction).item()
        length = 1.0
        for _ in range(_MAX_BACKTRACKS if initial < 0 else 0):
            trial = multiplier.add(direction, alpha=length)
            reached = self._kernels.linearise(trial, momentum)
            slope = ((trial - reached.coordinates) @ direction).item()
            # A full step within one quadratic piece lands on the solution. The same free entries
            # do not prove that: another may have jumped from one bound to the other.
            if (
                length == 1
                and reached.free_gram.equal(point.free_gram)
                and abs(slope) <= self._slope_rounding(trial, reached, direction)
            ):
                return trial, reached, True
            if slope <= -_OVERSHOOT * initial:
                return trial, reached, False
            # Newton's method on the slope itself, kept from stalling at either end.
            curvature = direction @ direction + self._sign * (
                direction @ reached.free_gram @ direction
            )
            length = min(max(length - (slope / curvature).item(), 0.1 * length), 0.999 * length)
        return multiplier, point, True

    def _slope_rounding(self, multiplier: Tensor, point: Linearisation, direction: Tensor) -> float:
        """What the rounding of ``x``, and of the terms that make it, can do to a slope."""
        gram = self._metric._gram
        squares = [direction @ gram @ direction, multiplier @ gram @ multiplier, point.distance]
        step, shift, distance = torch.stack(squares).abs().sqrt().tolist()
        return 8 * self._eps * step * (self._size + shift + distance)

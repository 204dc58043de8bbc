"""Semi-smooth Newton for the box projection under a low-rank metric.

The primal point ``x(β)`` of ``_passes`` is the exact one where

    φ(β) = β − Uᵀ(x(β) − v) = 0,    with Jacobian    J = I + sign · UᵀDΣ⁻¹U.

``J`` is positive definite for either sign, so ``φ`` is the gradient of a strongly convex, piecewise
quadratic function of ``rank`` variables. A line search on that function rules out cycles.
"""

import torch
from torch import Tensor

from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._passes import Linearisation, Passes

_MAX_STEPS = 100
_MAX_BACKTRACKS = 30
# The uphill slope that a step may end on, as a share of the downhill slope it began with.
_OVERSHOOT = 1e-3


class Newton:
    """Finds and follows the multiplier ``β``. At rank 0 it is empty, and costs nothing."""

    def __init__(self, passes: Passes, metric: LowRankMetric, like: Tensor) -> None:
        self._passes = passes
        self._sign = metric.sign
        self.rank = 0 if metric.factors is None else len(metric.factors)
        self._identity = torch.eye(self.rank, dtype=torch.float64, device=like.device)
        self._inverse_jacobian = self._error_form = self._identity
        if self.rank:
            # UᵀB⁻¹U
            self._error_form = metric._gram @ metric._inverse_root @ metric._inverse_root.T

    def zero(self) -> Tensor:
        return self._identity.new_zeros(self.rank)

    def assess(self, multiplier: Tensor, point: Linearisation) -> Tensor:
        """``½‖x − v‖²_B``, and a bound on what an inexact multiplier adds to the duality gap.

        ``x(β)`` is exact for a problem whose gradient is off by ``Uφ``, so strong convexity bounds
        the excess by ``½‖Uφ‖²`` in the metric ``B⁻¹``. The Jacobian here is kept for ``correct``.
        """
        if not self.rank:
            return torch.stack([point.distance / 2, torch.zeros_like(point.distance)])
        jacobian = self._identity.add(point.free_gram, alpha=self._sign)
        self._inverse_jacobian = torch.linalg.inv_ex(jacobian).inverse
        residual = multiplier - point.coordinates
        distance = point.distance + self._sign * (point.coordinates @ point.coordinates)
        return torch.stack([distance, residual @ self._error_form @ residual]) / 2

    def correct(self, multiplier: Tensor, coordinates: Tensor) -> Tensor:
        """One step with the kept Jacobian: exact for as long as the active set holds."""
        return multiplier.addmv(self._inverse_jacobian, coordinates - multiplier)

    def solve(self, multiplier: Tensor, tol: float, momentum: float = 0.0) -> Tensor:
        """Iterate until the excess is below ``tol · ½‖x − v‖²_B``, or only rounding is left."""
        if not self.rank:
            return multiplier
        point = self._passes.linearise(multiplier, momentum)
        for _ in range(_MAX_STEPS):
            distance, excess = self.assess(multiplier, point).tolist()
            if not excess > tol * distance:
                break
            previous = point
            multiplier, point, length = self._search(multiplier, point, momentum)
            # A full step within one quadratic piece lands on the solution.
            if length == 0 or (length == 1 and point.free_gram.equal(previous.free_gram)):
                break
        return multiplier

    def _search(
        self, multiplier: Tensor, point: Linearisation, momentum: float
    ) -> tuple[Tensor, Linearisation, float]:
        """Take the Newton step, shortened if it overshoots the minimum along its line.

        Only slopes ``⟨φ, direction⟩`` are compared: near the solution the function's values differ
        by less than their rounding.
        """
        direction = self.correct(multiplier, point.coordinates) - multiplier
        initial = ((multiplier - point.coordinates) @ direction).item()
        length = 1.0
        for _ in range(_MAX_BACKTRACKS if initial < 0 else 0):
            trial = multiplier + length * direction
            reached = self._passes.linearise(trial, momentum)
            slope = ((trial - reached.coordinates) @ direction).item()
            if slope <= -_OVERSHOOT * initial or reached.free_gram.equal(point.free_gram):
                return trial, reached, length
            # Newton's method on the slope itself, kept from stalling at either end.
            curvature = direction @ direction + self._sign * (
                direction @ reached.free_gram @ direction
            )
            length = min(max(length - (slope / curvature).item(), 0.1 * length), 0.999 * length)
        return multiplier, point, 0.0

"""The symmetric rank-1 estimate of a Hessian from one secant pair."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import dot, norm

FORMS = ("inverse", "printed")
SIGNS = {"inverse": -1, "printed": 1}

# δ₁ of the paper: a rank-1 term at a smaller cosine would be rounding.
_DELTA_1 = 1e-8
# δ₂ and τ_max of the paper, taken relative to α so that they do not depend on any scale.
_DELTA_2 = 1e-12
_TAU_MAX = 1e12
# B's smallest eigenvalue, τ − ‖u‖², must be this many roundings of τ.
_ROUNDINGS = 100


class Secant(NamedTuple):
    """A change ``s`` in the point, the change ``m`` in one gradient, and their inner products."""

    step: Tensor
    gradient_change: Tensor
    ss: float
    sm: float
    mm: float

    @classmethod
    def of(cls, step: Tensor, gradient_change: Tensor) -> "Secant":
        s, m = step.double(), gradient_change.double()
        return cls(step, gradient_change, *torch.stack([dot(s, s), dot(s, m), dot(m, m)]).tolist())


def sr1(secant: Secant, alpha: float, gamma: float, form: str) -> tuple[float, Tensor | None]:
    """Return ``τ`` and ``u`` of a positive definite ``B = τI ± uuᵀ``; ``u`` may be absent.

    The inverse form applies SR1 to ``B⁻¹``, which gives the minus sign and ``Bs = m``. The
    printed form has the plus sign, and by Cauchy-Schwarz no ``u`` unless ``γ > 1``. Without
    positive curvature, ``B = αI``.
    """
    s, m, ss, sm, mm = secant
    if not (sm > 0 and mm > _DELTA_2 * alpha * gamma * sm):
        return alpha, None
    tau = min(mm / (gamma * sm), _TAU_MAX * alpha)
    # Both forms have u along m − τs: u = (m − τs) / √|⟨m − τs, s⟩|.
    # It cancels where m is nearly τs, so it is formed in float64 and measured as formed.
    direction = torch.add(m.double(), s, alpha=-tau)
    length, denominator = norm(direction), SIGNS[form] * float(dot(direction, s))
    if not denominator > _DELTA_1 * math.sqrt(ss) * length:
        return tau, None
    margin = max(_DELTA_1, _ROUNDINGS * torch.finfo(s.dtype).eps)
    if form == "inverse" and not length**2 < (1 - margin) * tau * denominator:
        return tau, None
    return tau, direction.div_(math.sqrt(denominator)).to(s.dtype)

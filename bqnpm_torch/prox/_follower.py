"""The prox of a point that keeps moving, at a fixed cost per move."""

import torch
from torch import Tensor

from bqnpm_torch.prox._box import Box
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._prior import Prior, checked_weight
from bqnpm_torch.prox._solver import make_passes


class Follower:
    """Takes a few dual steps each time that ``v`` has been overwritten, and reads nothing back.

    The metric is ``τI``, and ``v`` is contiguous.
    """

    def __init__(
        self, v: Tensor, tau: float, prior: Prior | None, box: Box | None, dual: Tensor | None
    ) -> None:
        self._v, self._box, self._first, self._started = v, box, dual, False
        self._weight = 0.0 if prior is None else checked_weight(prior.weight)
        self._passes = None
        if prior is not None and self._weight and (bound := float(prior.bound(v))):
            self._passes = make_passes(v, LowRankMetric(tau), prior, box)
            # A shorter step is always safe: keep the squares of ``step · Kx`` from overflowing.
            self._step = min(tau / (self._weight * bound), torch.finfo(v.dtype).max ** 0.25)
        self._none = v.new_zeros(2, 0, dtype=torch.float64)

    @property
    def has_prior(self) -> bool:
        return self._passes is not None

    @property
    def dual(self) -> Tensor:
        dual = None if self._passes is None else self._passes.dual
        assert dual is not None
        return dual

    def advance(self, steps: int) -> Tensor:
        """Return a new tensor, inside the box."""
        if self._passes is None:
            return self._v.clone() if self._box is None else self._box.project(self._v)
        if self._started:
            self._passes.resume()
        else:
            self._passes.start(self._first)
        self._started = True
        momenta = [age / (age + 4) for age in range(steps)]
        self._passes.ascend(self._step, momenta, self._none, self._none[:0])
        self._distance = self._passes.linearise(self._none[0]).distance
        return self._passes.x

    def certificate(self) -> Tensor:
        """Return the last point's ``weight · norm(Kx)``, its pairing with the dual variable, and
        ``τ‖x − v‖²``, in float64. The first two differ by the duality gap."""
        assert self._passes is not None
        return torch.cat([self._weight * self._passes.penalty(), self._distance[None]])

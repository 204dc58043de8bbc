"""The prox of a point that keeps moving, at a fixed cost per move."""

import torch
from torch import Tensor

from bqnpm_torch.prox._box import Box
from bqnpm_torch.prox._kernels import Kernels
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._prior import Prior, checked_weight
from bqnpm_torch.prox._rates import Profile
from bqnpm_torch.prox._solver import make_kernels
from bqnpm_torch.prox._tensors import as_real


class WarmProx:
    """Takes a few dual steps each time that ``vector`` has been overwritten; it reads nothing back.

    The metric is ``τ`` times a profile, or ``τI``. The C kernel keeps its memory from one
    :meth:`aim` to the next, and its :attr:`dual` changes in place.

    Attributes:
        vector: The point's real numbers, flat.
    """

    def __init__(self, shape: torch.Size, is_complex: bool, like: Tensor) -> None:
        self._v = like.new_empty(shape, dtype=like.dtype.to_complex() if is_complex else None)
        self.vector = as_real(self._v).view(-1)
        self._kernels: Kernels | None = None

    @property
    def has_prior(self) -> bool:
        return self._kernels is not None

    @property
    def dual(self) -> Tensor:
        assert self._kernels is not None
        dual = self._kernels.live_dual
        assert dual is not None
        return dual

    def aim(
        self,
        tau: float,
        prior: Prior | None,
        box: Box | None,
        dual: Tensor | None,
        profile: Profile | None = None,
    ) -> None:
        """Set the problem of the next moves, and the dual variable that they start from."""
        v, kept = self._v, self._kernels
        self._box, self._first, self._started = box, dual, False
        self._weight = 0.0 if prior is None else checked_weight(prior.weight)
        if kept is not None and self._weight and kept.reuse(tau, profile, prior, box):
            self._started = dual is kept.live_dual
        else:
            self._kernels = kept = None
            self._bound = float(prior.bound(v)) if prior is not None and self._weight else 0.0
            if prior is None or not self._bound:
                return
            self._kernels = make_kernels(
                v, LowRankMetric._of(tau, profile), prior, box, shared=False
            )
            if profile is not None:  # A resumed run must round as an unbroken one does.
                self._kernels.reuse(tau, profile, prior, box)
        # A shorter step is always safe: keep the squares of ``step · Kx`` from overflowing.
        longest = torch.finfo(v.dtype).max ** 0.25 / (1 if profile is None else profile.span)
        self._step = min(tau / (self._weight * self._bound), longest)

    def advance(self, steps: int, certify: bool = True) -> Tensor:
        """Return a new vector, inside the box. Only a certified one has a :meth:`certificate`."""
        kernels = self._kernels
        if kernels is None:
            inside = self._v.clone() if self._box is None else self._box.project(self._v)
            return as_real(inside).reshape(-1)
        started, self._started = self._started, True
        if not started:
            kernels.start(self._first)
        return kernels.follow(self._step, steps, started, certify)

    def certificate(self) -> Tensor:
        """Return the last point's ``weight · norm(Kx)``, its pairing with the dual variable, and
        ``‖x − v‖²_Σ``, in float64. The first two differ by the duality gap."""
        assert self._kernels is not None
        return self._kernels.certificate(self._weight)

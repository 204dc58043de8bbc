"""Deciding that a run has arrived, from its iterates alone."""

import math

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import norm
from bqnpm_torch.optim._sr1 import Secant
from bqnpm_torch.optim._state import Stored

_SHORTEST_PASS = 10


class Convergence(Stored):
    """Compares the movement over a pass with ``tol``.

    Short steps also move little, so the tolerance shrinks with them. ``reach`` sums the steps'
    lengths ``lr / τ``; times the measured curvature, it counts how many full steps they make.
    Noise in the gradients calls for one damping after another, and the movement that it causes
    shrinks only as the root of the step. So each damping counts half, or such a run could not end.
    """

    pass_start: Tensor
    converged: bool = False
    pass_steps: int = 0
    pass_ss: float = 0.0
    pass_mm: float = 0.0
    pass_lr: float = 0.0
    reach: float = 0.0
    curvature: float | None = None
    largest_norm: float = 0.0
    #: A factor on ``reach``, for the dampings so far.
    allowance: float = 1.0

    def begin(self, point: Tensor) -> None:
        self.pass_start, self.pass_steps, self.converged = point, 0, False
        self.pass_ss = self.pass_mm = self.pass_lr = self.reach = 0.0

    def record(self, iterate: Tensor, gradient: Tensor, secant: Secant | None, tau: float) -> None:
        lr = min(block.lr for block in self.blocks if not block.held)
        self.pass_steps += 1
        self.pass_lr += lr
        self.reach += lr / tau
        if secant is not None and secant.ss > 0:
            self.pass_ss += secant.ss
            self.pass_mm += secant.mm
        count = self.settings["n_subsets"]
        if self.pass_steps >= count * math.ceil(_SHORTEST_PASS / count):
            arrived = self._arrived(iterate, gradient)
            self.begin(iterate)
            self.converged = arrived

    def _arrived(self, iterate: Tensor, gradient: Tensor) -> bool:
        tol, eps, size = self.settings["tol"], torch.finfo(iterate.dtype).eps, norm(iterate)
        distance = norm(iterate - self.pass_start)
        # No relative test can hold on the way to zero.
        self.largest_norm = max(self.largest_norm, norm(self.pass_start))
        if size + distance <= min(tol, max(tol * tol, 10 * eps)) * self.largest_norm:
            return tol > 0
        if self.pass_mm > 0:
            self.curvature = math.sqrt(self.pass_mm / self.pass_ss)
        # Where nothing ever moved, ask whether the gradient would have moved it if allowed to.
        curvature = self.curvature or (norm(gradient) / size if size else 0.0) or math.inf
        share = min(1.0, self.pass_lr / self.pass_steps, self.allowance * self.reach * curvature)
        return distance + eps * size <= tol * share * size

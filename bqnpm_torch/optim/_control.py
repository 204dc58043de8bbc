"""Judging a run without its loss: when to damp it, and when to go back.

The evidence is the residual ``τ‖x − prox(x − g/τ)‖``, which is the gradient's norm once the
prior and the constraint are allowed for, and the path that the iterates take.
"""

import math

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import dot, norm
from bqnpm_torch.optim._state import Stored

_SHORTEST_WINDOW = 10
# A residual this many times the largest healthy one is a blow-up.
_BLOW_UP = 4.0
# Squared net displacement over what a straight run would cover: 1 for a line, 0 for a loop.
_STRAIGHT, _LOOPING = 0.5, 0.05
# Mean squared residual over the last window's.
_RISING, _STALLED = 1.3, 0.9
_DAMPING, _RELAXATION = 2.0, 0.8
# A converged run whose residual leaps by this factor has been given another problem.
_UPSET = 30.0

# In the first pass momentum may lengthen a step this many times, unless the residual rises.
_BOLD_GAIN, _BOLD_RISE = 8.0, 1.5


class Progress(Stored):
    """Sums up windows of whole passes. ``anchor`` is where the current window began."""

    anchor: Tensor
    #: Where to go back to: near the anchor, but with a gradient that is known to be healthy.
    refuge: Tensor
    #: A lower bound on τ. Doubling the window with it keeps the steps' sum unbounded.
    tau_floor: float = 0.0
    dampings: int = 0
    healthy_residual: float = 0.0
    window_steps: int = 0
    window_energy: float = 0.0
    window_path: float = 0.0
    last_energy: float = math.inf
    #: The lowest energy since the last damping, once the energy has begun to fall.
    lowest_energy: float = math.inf
    recent_residual: float = 0.0

    def begin(self, anchor: Tensor, refuge: Tensor) -> None:
        self.anchor, self.refuge = anchor, refuge
        self.window_steps, self.window_energy, self.window_path = 0, 0.0, 0.0

    def reset(self, point: Tensor) -> None:
        """Forget all evidence, and the damping that it called for."""
        self.tau_floor, self.dampings = 0.0, 0
        self.last_energy = self.lowest_energy = math.inf
        self.healthy_residual = self.recent_residual = 0.0
        self.begin(point, point)

    def upset(self, residual: float, x: Tensor, tau: float) -> bool:
        """Whether the residual leapt from one step to the next, by more than rounding can."""
        rounding = tau * torch.finfo(x.dtype).eps * norm(x)
        return residual > _UPSET * max(self.recent_residual, rounding)

    def blew_up(self, x: Tensor, gradient: Tensor, pull: Tensor, residual: float) -> bool:
        """Whether ``x`` is far worse than any point before; ``x − pull`` is its prox output."""
        if residual <= self.healthy_residual:
            return False
        # A gradient may well grow on the way downhill. A box can hide the slope from ``pull``.
        path = x - self.refuge
        if self.healthy_residual == 0 or max(dot(pull, path), dot(gradient, path)) <= 0:
            self.healthy_residual = residual
        return residual > _BLOW_UP * self.healthy_residual

    def record(
        self, x: Tensor, iterate: Tensor, velocity: Tensor, residual: float, tau: float
    ) -> bool:
        """Count one step, and return whether it ended a window that called for damping."""
        self.window_steps += 1
        self.window_energy += residual * residual
        self.window_path += float(dot(velocity, velocity))
        count = self.settings["n_subsets"]
        self.recent_residual = max(residual, _RELAXATION ** (1 / count) * self.recent_residual)
        if self.window_steps < count * math.ceil(_SHORTEST_WINDOW * 2**self.dampings / count):
            return False

        distance, energy = norm(iterate - self.anchor), self.window_energy / self.window_steps
        straightness = distance**2 / (self.window_steps * self.window_path or math.inf)
        rising = energy > _RISING * self.last_energy and straightness < _STRAIGHT
        # Between subsets an oscillation can span several passes, each of which looks straight.
        rising |= count > 1 and energy > _RISING * self.lowest_energy
        stalled = energy > _STALLED * self.last_energy and straightness < _LOOPING
        if rising or stalled:
            self.tau_floor, self.dampings = _DAMPING * tau, self.dampings + 1
            self.lowest_energy = energy
        elif straightness > _STRAIGHT:
            self.tau_floor *= _RELAXATION
        if energy < self.last_energy < math.inf:
            self.lowest_energy = min(self.lowest_energy, energy)
        self.last_energy = energy
        self.begin(iterate, x)
        return rising or stalled


class Caution(Stored):
    """Shortens the step as momentum builds up.

    Momentum repeats each gradient for about ``t`` steps. What only one subset sees is not
    corrected until that subset returns, so the step must shrink by ``min(t, S)``. The first
    pass is bolder, since where subsets overlap they correct each other.
    """

    bold_steps: int = 0
    bold: bool = True
    level: float = 0.0
    lowest_level: float = math.inf

    def factor(self, horizon: float) -> float:
        return max(1.0, min(horizon, self.settings["n_subsets"]) / (_BOLD_GAIN if self.bold else 1))

    def record(self, residual: float) -> bool:
        """Count one step, and return whether it was the last bold one."""
        if not self.bold:
            return False
        self.bold_steps += 1
        self.level += (residual * residual - self.level) / (3 if self.level else 1)
        self.lowest_level = min(self.lowest_level, self.level)
        calm = self.level <= _BOLD_RISE * self.lowest_level
        self.bold = calm and self.bold_steps < self.settings["n_subsets"]
        return not self.bold

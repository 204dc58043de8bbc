"""Nesterov's extrapolation."""

import math

from torch import Tensor

from bqnpm_torch.optim._blocks import dot, project
from bqnpm_torch.optim._state import Stored


class Momentum(Stored):
    """Keeps the last prox output, and runs ahead of it by FISTA's rule."""

    iterate: Tensor
    nesterov_t: float = 1.0
    uphill: float = 0.0

    def extrapolate(self, iterate: Tensor, limit: float = 1.0) -> Tensor:
        """Return ``iterate + β · (iterate − previous)``, with ``β ≤ limit``, inside the box."""
        t = self.nesterov_t
        self.nesterov_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        beta = min((t - 1) / self.nesterov_t, limit)
        previous, self.iterate = getattr(self, "iterate", iterate), iterate
        # The parameters are what a caller sees, and a model may be undefined outside the box.
        return project(self.blocks, iterate.lerp(previous, -beta)) if beta else iterate

    def horizon(self, limit: float) -> float:
        """Return ``1 / (1 − β)``: for how many steps a gradient keeps acting."""
        return 1 / max(1.5 / self.nesterov_t, 1 - limit)

    def restart_if_uphill(self, pull: Tensor, velocity: Tensor) -> None:
        """O'Donoghue and Candès's gradient restart, averaged over a quarter of a pass."""
        weight = min(1, 4 / self.settings["n_subsets"])
        self.uphill += weight * (float(dot(pull, velocity)) - self.uphill)
        if self.uphill > 0:
            self.restart()

    def start_at(self, x: Tensor) -> None:
        self.restart()
        self.iterate = project(self.blocks, x.clone())

    def follow(self, edit: Tensor) -> None:
        """Move along with the parameters, so that their jump is not taken for velocity."""
        if hasattr(self, "iterate"):
            self.iterate = self.iterate + edit

    def restart(self) -> None:
        self.nesterov_t, self.uphill = 1.0, 0.0

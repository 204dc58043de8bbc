"""Nesterov's extrapolation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from bqnpm_torch.optim._blocks import Block, project
from bqnpm_torch.optim._vectors import run_ahead

# FISTA's 1 − β tends to this over t.
_FRICTION = 1.5
# The share of t that a step keeps while the prox's error outweighs the velocity.
_BRAKE = 0.9


@dataclass(eq=False)
class Momentum:
    """Keeps the last prox output, and runs ahead of it by FISTA's rule (Beck and Teboulle 2009)."""

    iterate: Tensor | None = None
    t: float = 1.0

    def extrapolate(
        self,
        iterate: Tensor,
        blocks: list[Block],
        limit: float = 1.0,
        further: Sequence[tuple[float, Tensor]] = (),
    ) -> Tensor:
        """Return ``iterate + β · (iterate − previous)``, with ``β ≤ limit``, inside the box.

        ``further`` holds none or two more terms, each a factor and a vector.
        """
        t, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        beta = min((t - 1) / self.t, limit)
        previous, self.iterate = self.iterate, iterate
        if previous is None or not (beta or further):
            return iterate
        # The parameters are what a caller sees, and a model may be undefined outside the box.
        return project(blocks, run_ahead(iterate, previous, beta, further))

    def horizon(self, limit: float) -> float:
        """Return ``1 / (1 − β)``: for how many steps a gradient keeps acting."""
        return 1 / max(_FRICTION / self.t, 1 - limit)

    def brake(self, steps: int) -> None:
        """Momentum and a prox that lags can keep each other swinging."""
        self.t = max(1.0, self.t * _BRAKE**steps)

    def restart(self, at: Tensor | None = None) -> None:
        self.t = 1.0
        self.iterate = self.iterate if at is None else at

    def follow(self, edit: Tensor) -> None:
        """Move along with the parameters, so that their jump is not taken for velocity."""
        if self.iterate is not None:
            self.iterate = self.iterate + edit

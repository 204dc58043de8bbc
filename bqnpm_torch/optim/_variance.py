"""Variance reduction without a full gradient."""

from dataclasses import dataclass

from torch import Tensor

from bqnpm_torch.optim._curvature import Visits
from bqnpm_torch.optim._vectors import learn

# The full move, 1, feeds a pass-old error back at once, which momentum turns into an oscillation.
_RATE = 0.35
# Earlier gradients are too far from the solution to say anything about the ones there.
_PLAIN_PASSES = 2


@dataclass(eq=False)
class Offsets:
    """Learns by how much each subset's gradient differs from the mean: ``S + 1`` vectors.

    This is SAGA (Defazio, Bach and Lacoste-Julien 2014), with a table that moves only part of the
    way at each visit.
    """

    table: Tensor | None = None
    table_mean: Tensor | None = None
    plain_steps: int = 0

    def correct(self, subset: int, gradient: Tensor, visits: Visits) -> Tensor:
        """Return an estimate of the full gradient that becomes exact as the run converges."""
        count = len(visits.visited)
        if self.table is None or self.table_mean is None:
            self.plain_steps += 1
            if count > 1 and self.plain_steps >= _PLAIN_PASSES * count and all(visits.visited):
                assert visits.gradients is not None
                self.table = _RATE * visits.gradients
                self.table_mean = self.table.mean(0)
            return gradient
        corrected = learn(gradient, self.table[subset], self.table_mean, _RATE, _RATE / count)
        if subset == 0:  # Running sums drift by rounding, which would bias the solution.
            self.table_mean = self.table.mean(0)
        return corrected

    def forget(self) -> None:
        self.table, self.table_mean, self.plain_steps = None, None, 0

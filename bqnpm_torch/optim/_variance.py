"""Variance reduction without a full gradient."""

from torch import Tensor

from bqnpm_torch.optim._curvature import SubsetMemory
from bqnpm_torch.optim._state import Stored

_RATE = 0.35
# Earlier gradients are too far from the solution to say anything about the ones there.
_PLAIN_PASSES = 2


class Offsets(Stored):
    """Learns by how much each subset's gradient differs from the mean: ``S + 1`` vectors.

    This is SAGA with a table that moves only part of the way at each visit. The full move
    feeds a pass-old error back at once, which momentum turns into an oscillation.
    """

    table: Tensor
    table_mean: Tensor
    plain_steps: int = 0

    def correct(self, subset: int, gradient: Tensor, memory: SubsetMemory) -> Tensor:
        """Return an estimate of the full gradient that becomes exact as the run converges."""
        count = self.settings["n_subsets"]
        if not hasattr(self, "table"):
            self.plain_steps += 1
            if count > 1 and self.plain_steps >= _PLAIN_PASSES * count and all(memory.visited):
                self.table = _RATE * memory.gradients
                self.table_mean = self.table.mean(0)
            return gradient
        surprise = gradient - self.table[subset]
        corrected = surprise + self.table_mean
        self.table[subset].add_(surprise, alpha=_RATE)
        if subset == 0:  # Running sums drift by rounding, which would bias the solution.
            self.table_mean = self.table.mean(0)
        else:
            self.table_mean.add_(surprise, alpha=_RATE / count)
        return corrected

    def forget(self) -> None:
        if hasattr(self, "table"):
            del self.table, self.table_mean
        self.plain_steps = 0

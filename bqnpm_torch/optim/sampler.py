"""Feeding an optimizer's subsets from a ``DataLoader``."""

from collections.abc import Iterator, Sequence, Sized

from torch.utils.data import Sampler

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._base import ProximalOptimizer


class SubsetSampler(Sampler[list[int]]):
    """A ``batch_sampler`` whose batches are the subsets that ``optimizer`` expects, in its order.

    An epoch is ``n_subsets`` steps. It starts from the optimizer's own count, so it stays in
    step after a resume or an abandoned epoch, and workers may fetch ahead.

    Args:
        subsets: The size of the data set, whose item ``i`` then goes to subset ``i mod S``; or
            the indices of each subset, which may differ in size and overlap.
        accumulate: Cut each subset into this many batches, for gradient accumulation.
    """

    def __init__(
        self,
        optimizer: ProximalOptimizer,
        subsets: int | Sequence[Sequence[int]],
        accumulate: int = 1,
    ) -> None:
        count = optimizer.n_subsets
        if not isinstance(subsets, Sized):
            subsets = [range(s, subsets, count) for s in range(count)]
        if len(subsets) != count:
            raise InputError(f"the optimizer has {count} subsets, and {len(subsets)} were given")
        if not 1 <= accumulate <= min(map(len, subsets)):
            raise InputError(
                f"the smallest of the {count} subsets has {min(map(len, subsets))} items, which "
                f"cannot make accumulate={accumulate} batches"
            )
        self.optimizer = optimizer
        self.subsets = [[int(i) for i in subset] for subset in subsets]
        self.accumulate = accumulate

    def __len__(self) -> int:
        return len(self.subsets) * self.accumulate

    def __iter__(self) -> Iterator[list[int]]:
        first = self.optimizer._steps
        for step in range(first, first + len(self.subsets)):
            subset = self.subsets[self.optimizer._subset_at(step)]
            for part in range(self.accumulate):
                yield subset[part :: self.accumulate]

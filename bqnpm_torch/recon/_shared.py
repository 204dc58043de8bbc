"""A model whose views rank 0 deals out to the ranks that wait for it."""

import functools
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.physics._numerics.tensors import accumulate
from bqnpm_torch.physics.model import ScatteringModel
from bqnpm_torch.run._ranks import Ranks

# Voxels times views, below which the messages take as long as the work.
_LEAST_WORK = 2e6


def shared(model: ScatteringModel) -> ScatteringModel:
    """Only for use within :meth:`Ranks.from_leader`."""
    return _Shared(model) if Ranks().size > 1 else model


class _Shared(ScatteringModel):
    def __init__(self, model: ScatteringModel) -> None:
        super().__init__(model.acquisition)
        self._model = model

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        return torch.cat(self._deal(x, views)), []

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        return accumulate(self._deal(x, views, data))

    def _deal(self, x: Tensor, *per_view: Tensor) -> list[Tensor]:
        ranks, count = Ranks(), len(per_view[0])
        hands = min(ranks.size, count) if count * x.numel() >= _LEAST_WORK else 1
        # A view would be pickled with all of its storage.
        parts = zip(*(map(torch.clone, t.tensor_split(hands)) for t in per_view), strict=True)
        tasks = [functools.partial(_evaluate, self._model, x.detach(), *part) for part in parts]
        return [result.to(x.device) for result in ranks.deal(tasks)]


@torch.no_grad()
def _evaluate(model: Any, *arguments: Tensor) -> Tensor:
    """Take ``x`` and the views, and for the transpose their data."""
    device = torch.device(arguments[0].device.type)  # This rank's own.
    x, views, *data = (argument.to(device) for argument in arguments)
    model = model.to(device)
    result = model._transposed(x, views, *data, []) if data else model._predict(x, views, False)[0]
    return result.cpu()

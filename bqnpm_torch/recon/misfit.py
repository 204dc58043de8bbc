"""How far a model's data lie from the measured ones."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import ScatteringModel


class Misfit(nn.Module):
    """The loss of each view, ``½‖H_l(x) − y_l‖² / ‖y_l‖²``.

    A subclass that compares in another domain overrides :meth:`residual`.

    Args:
        model: ``H``. It may be replaced later by another on the same acquisition.
        data: ``y``, views first; moved to the model's device and precision.
        mask: ``True`` where ``data`` was measured.
    """

    data: Tensor
    mask: Tensor | None
    _weight: Tensor
    _row: Tensor

    def __init__(self, model: ScatteringModel, data: Tensor, mask: Tensor | None = None) -> None:
        super().__init__()
        acquisition = model.acquisition
        if len(data) != acquisition.n_views:
            raise InputError(f"the model has {acquisition.n_views} views, the data {len(data)}")
        self.model = model
        data = data.to(acquisition.device, acquisition.dtype.to_complex())
        if mask is not None:
            mask = mask.to(acquisition.device).expand(data.shape)
            data = torch.where(mask, data, 0)
        energy = _energy(data)
        if not energy.isfinite().all():
            raise InputError("the data hold NaN or infinite values")
        if not energy.all():
            view = int(energy.argmin())
            raise InputError(f"view {view} shows no scattered field; is it a background image?")
        self.register_buffer("data", data, persistent=False)
        self.register_buffer("mask", mask, persistent=False)
        self.register_buffer("_weight", 0.5 / energy, persistent=False)
        self.register_buffer("_row", torch.arange(len(data), device=data.device), persistent=False)

    def residual(self, predicted: Tensor, measured: Tensor, views: Tensor) -> Tensor:
        """Return the complex difference, shaped like ``measured``, the data of ``views``."""
        return predicted - measured

    def keep(self, views: Sequence[int]) -> None:
        """Free the data of all other views, which can then no longer be evaluated."""
        index = torch.as_tensor(views, dtype=torch.long, device=self.data.device)
        rows = self._row[index]
        self.data, self._weight = self.data[rows], self._weight[rows]
        self.mask = None if self.mask is None else self.mask[rows]
        self._row = torch.full_like(self._row, len(index))
        self._row[index] = torch.arange(len(index), device=index.device)

    def forward(self, x: Tensor, views: Tensor) -> Tensor:
        """Return the loss of each of ``views``, differentiably."""
        rows = self._row[views]
        residual = self.residual(self.model(x, views), self.data[rows], views)
        if self.mask is not None:
            residual = residual * self.mask[rows]
        return self._weight[rows] * _energy(residual)

    @torch.no_grad()
    def per_view(self, x: Tensor, views: Sequence[int] | None = None) -> Tensor:
        """Return the losses of ``views``, all by default."""
        losses = [self(x, batch) for batch in self._batches(views)]
        return torch.cat(losses) if losses else self._weight[:0]

    def backward(self, x: Tensor, views: Sequence[int], scale: float) -> Tensor:
        """Add the gradient of ``scale · Σ loss`` to ``x.grad``, in batches; return that sum."""
        total = self._weight.new_zeros(())
        for batch in self._batches(views):
            loss = scale * self(x, batch).sum()
            loss.backward()
            total += loss.detach()
        return total

    def _batches(self, views: Sequence[int] | None) -> Sequence[Tensor]:
        views = range(len(self._row)) if views is None else views
        index = torch.as_tensor(views, dtype=torch.long, device=self.data.device)
        return index.split(self.model.batch_size) if len(index) else ()


def _energy(data: Tensor) -> Tensor:
    return torch.view_as_real(data).square().flatten(1).sum(1)

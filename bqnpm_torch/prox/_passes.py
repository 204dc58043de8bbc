"""The solver's passes over full-size tensors, in plain torch.

With ``B = Σ + sign · UUᵀ``, a dual variable ``p`` and a multiplier ``β`` give the primal point

    x = clamp(z − sign · Σ⁻¹Uβ),    z = v − weight · Σ⁻¹Kᵀp.

``z`` is linear in ``p``, so keeping the last two of each gives both at any extrapolated point.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._box import Box, _clamp
from bqnpm_torch.prox._metric import LowRankMetric, _combine
from bqnpm_torch.prox._prior import Prior
from bqnpm_torch.prox._tensors import as_real, inner


class Linearisation(NamedTuple):
    """What Newton's method needs to know of a primal point, in float64."""

    coordinates: Tensor  # Uᵀ(x − v)
    free_gram: Tensor  # UᵀDΣ⁻¹U, where D marks the entries that the box leaves free
    distance: Tensor  # ‖x − v‖²_Σ


class Passes(Protocol):
    """Holds the large tensors of one solve. No method reads a value back to the host."""

    @property
    def x(self) -> Tensor:
        """The primal point of the last call to ``linearise``."""

    @property
    def dual(self) -> Tensor | None:
        """The current ``p``."""

    def start(self, dual: Tensor | None) -> None:
        """Begin at ``dual``, which stays unchanged, or at zero."""

    def resume(self) -> None:
        """Begin again at the current ``p``, after ``v`` has been overwritten."""

    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        """Form ``x`` at the dual point extrapolated by ``momentum``."""

    def ascend(
        self, step: float, momenta: Sequence[float], multipliers: Tensor, inverse_jacobian: Tensor
    ) -> Tensor:
        """For each momentum, step to ``p = project(q + step · Kx)`` from the extrapolated ``q``.

        ``multipliers`` stacks the previous ``β`` and the current one; the same pair is returned.
        ``β`` is piecewise linear in ``p``, so it extrapolates as ``p`` does. After each step it
        takes one Newton correction, which is exact for as long as the active set holds.
        """

    def penalty(self) -> Tensor:
        """``norm(Kx)`` and ``⟨p, Kx⟩``, in float64."""

    def roughness(self) -> Tensor:
        """The Gram matrix of ``KΣ⁻¹U``, in float64."""


class TorchPasses:
    """``Passes`` for any prior, dtype and device."""

    x: Tensor

    def __init__(self, v: Tensor, metric: LowRankMetric, prior: Prior | None, box: Box | None):
        self._v = v
        self._metric = metric
        self._prior = prior
        self._diagonal, self._rows = metric._parts_for(v)
        self._bounds = None if box is None else box._bounds_for(v)
        self._nothing = v.new_zeros(0, dtype=torch.float64)

    def start(self, dual: Tensor | None) -> None:
        self.dual: Tensor | None = None
        self._z = self._previous_z = self._v
        if self._prior is None:
            return
        template = self._prior.transform(self._v)
        if dual is None:
            self.dual = torch.zeros_like(template)
        else:
            check_dual(dual, template.shape)
            self.dual = dual.to(template, copy=True, memory_format=torch.contiguous_format)
            self._z = self._previous_z = self._shifted(self._prior, self.dual)
        self._previous_dual = self.dual.clone()

    def resume(self) -> None:
        assert self._prior is not None and self.dual is not None
        self._z = self._previous_z = self._shifted(self._prior, self.dual)

    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        unclamped = self._unclamped(multiplier, momentum)
        self.x = unclamped.clone() if self._bounds is None else self._clamped(unclamped)
        change = self.x - self._v
        distance = inner(change, self._diagonal * change)
        if self._rows is None:
            return Linearisation(self._nothing, self._nothing.view(0, 0), distance)
        if self._bounds is None:
            free_gram = self._metric._gram
        else:
            free = (as_real(self.x) == as_real(unclamped)).to(self._rows.dtype)
            free = (torch.view_as_complex(free) if self.x.is_complex() else free) / self._diagonal
            free_gram = ((self._rows * as_real(free).flatten()) @ self._rows.T).double()
        return Linearisation(self._coordinates(change), free_gram, distance)

    def ascend(
        self, step: float, momenta: Sequence[float], multipliers: Tensor, inverse_jacobian: Tensor
    ) -> Tensor:
        previous, multiplier = multipliers
        for momentum in momenta:
            ahead = previous.lerp(multiplier, 1 + momentum)
            self._step(step, momentum, ahead)
            if self._rows is not None:
                change = self._clamped(self._unclamped(ahead, 0.0)) - self._v
                correction = inverse_jacobian @ (self._coordinates(change) - ahead)
                previous, multiplier = multiplier, ahead + correction
        return torch.stack([previous, multiplier])

    def penalty(self) -> Tensor:
        assert self._prior is not None and self.dual is not None
        coefficients = self._prior.transform(self.x)
        return torch.stack(
            [self._prior.norm(coefficients).double(), inner(self.dual, coefficients)]
        )

    def roughness(self) -> Tensor:
        prior, factors, diagonal = self._prior, self._metric.factors, self._diagonal
        assert prior is not None and factors is not None
        normal = (prior.adjoint(prior.transform(u.to(self._v) / diagonal)) for u in factors)
        return torch.stack([self._coordinates(column / diagonal) for column in normal])

    def _step(self, step: float, momentum: float, multiplier: Tensor) -> None:
        assert self._prior is not None and self.dual is not None
        x = self._clamped(self._unclamped(multiplier, momentum))
        ahead = self._previous_dual.lerp_(self.dual, 1 + momentum)
        ahead.add_(self._prior.transform(x), alpha=step)
        self._previous_dual, self.dual = self.dual, self._prior.project(ahead)
        self._previous_z, self._z = self._z, self._shifted(self._prior, self.dual)

    def _shifted(self, prior: Prior, dual: Tensor) -> Tensor:
        return self._moved(self._v, prior.adjoint(dual), -float(prior.weight))

    def _unclamped(self, multiplier: Tensor, momentum: float) -> Tensor:
        z = self._previous_z.lerp(self._z, 1 + momentum) if momentum else self._z
        if self._rows is None:
            return z
        return self._moved(z, _combine(multiplier, self._rows, z), -self._metric.sign)

    def _moved(self, origin: Tensor, direction: Tensor, length: float) -> Tensor:
        """``origin + length · Σ⁻¹direction``, in one pass."""
        if isinstance(self._diagonal, Tensor):
            return origin.addcdiv(direction, self._diagonal, value=length)
        return origin.add(direction, alpha=length / self._diagonal)

    def _clamped(self, x: Tensor) -> Tensor:
        return x if self._bounds is None else _clamp(x, *self._bounds)

    def _coordinates(self, change: Tensor) -> Tensor:
        assert self._rows is not None
        return (self._rows @ as_real(change).flatten()).double()


def check_dual(dual: Tensor, shape: tuple[int, ...]) -> None:
    if dual.shape != shape:
        raise InputError(
            f"the warm start has shape {tuple(dual.shape)}, "
            f"but the prior's coefficients have shape {tuple(shape)}"
        )

"""The solver's kernels over full-size tensors, in plain torch.

With ``B = Σ + sign · UUᵀ``, a dual variable ``p`` and a multiplier ``β`` give the primal point

    x = clamp(z − sign · Σ⁻¹Uβ),    z = v − weight · Σ⁻¹Kᵀp.

``z`` is linear in ``p``, so keeping the last two of each gives both at any extrapolated point.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._box import Box, _clamp
from bqnpm_torch.prox._metric import LowRankMetric, _combine
from bqnpm_torch.prox._prior import Prior
from bqnpm_torch.prox._rates import Profile, dual_rates
from bqnpm_torch.prox._tensors import as_real, inner


class Linearisation(NamedTuple):
    """What Newton's method needs to know of a primal point, in float64."""

    coordinates: Tensor  # Uᵀ(x − v)
    free_gram: Tensor  # UᵀDΣ⁻¹U, where D marks the entries that the box leaves free
    distance: Tensor  # ‖x − v‖²_Σ


class Kernels(ABC):
    """Holds the large tensors of one solve. No method reads a value back to the host."""

    @property
    @abstractmethod
    def x(self) -> Tensor:
        """The primal point of the last call to ``linearise``."""

    @property
    @abstractmethod
    def dual(self) -> Tensor | None:
        """The current ``p``."""

    @abstractmethod
    def start(self, dual: Tensor | None) -> None:
        """Begin at ``dual``, which stays unchanged, or at zero."""

    @abstractmethod
    def resume(self) -> None:
        """Begin again at the current ``p``, after ``v`` has been overwritten."""

    @abstractmethod
    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        """Form ``x`` at the dual point extrapolated by ``momentum``."""

    @abstractmethod
    def ascend(
        self, step: float, momenta: Sequence[float], multipliers: Tensor, inverse_jacobian: Tensor
    ) -> Tensor:
        """For each momentum, step to ``p = project(q + step · Kx)`` from the extrapolated ``q``.

        Under a diagonal that varies, ``step`` is multiplied by the prior's :func:`dual_rates`.

        ``multipliers`` stacks the previous ``β`` and the current one; the same pair is returned.
        ``β`` is piecewise linear in ``p``, so it extrapolates as ``p`` does. After each step it
        takes one Newton correction, which is exact for as long as the active set holds.
        """

    @abstractmethod
    def penalty(self) -> Tensor:
        """``norm(Kx)`` and ``⟨p, Kx⟩``, in float64."""

    @abstractmethod
    def roughness(self) -> Tensor:
        """The Gram matrix of ``KΣ⁻¹U``, weighted by the dual rates, in float64."""

    @property
    def live_dual(self) -> Tensor | None:
        """``dual`` without a copy, which the next steps may overwrite."""
        return self.dual

    def reuse(
        self, smallest: float, profile: Profile | None, prior: Prior | None, box: Box | None
    ) -> bool:
        """Take this diagonal, prior and box instead, if that spares new memory, and say so."""
        return False

    def follow(self, step: float, count: int, moved: bool, certify: bool) -> Tensor:
        """Take ``count`` steps under a metric without factors; return ``x`` as a flat, real vector.

        Args:
            moved: Whether ``v`` has been overwritten since :meth:`start`.
            certify: Whether :meth:`certificate` will be asked for.
        """
        if moved:
            self.resume()
        dual = self.live_dual
        assert dual is not None
        none = dual.new_zeros(2, 0, dtype=torch.float64)
        self.ascend(step, [age / (age + 4) for age in range(count)], none, none[:0])
        self._distance = self.linearise(none[0]).distance
        return as_real(self.x).reshape(-1)

    def certificate(self, weight: float) -> Tensor:
        """``weight`` times :meth:`penalty`, and then ``‖x − v‖²_Σ``, after :meth:`follow`."""
        return torch.cat([weight * self.penalty(), self._distance[None]])


class TorchKernels(Kernels):
    """``Kernels`` for any prior, dtype and device."""

    def __init__(self, v: Tensor, metric: LowRankMetric, prior: Prior | None, box: Box | None):
        self._v = v
        self._metric = metric
        self._prior = prior
        self._diagonal, self._rows = metric._parts_for(v)
        self._bounds = None if box is None else box._bounds_for(v)
        self._rates = dual_rates(prior, metric._profile_for(v), v)
        self._nothing = v.new_zeros(0, dtype=torch.float64)

    @property
    def x(self) -> Tensor:
        return self._x

    @property
    def dual(self) -> Tensor | None:
        return self._dual

    def start(self, dual: Tensor | None) -> None:
        self._dual: Tensor | None = None
        self._z = self._previous_z = self._v
        if self._prior is None:
            return
        template = self._prior.transform(self._v)
        if dual is None:
            self._dual = torch.zeros_like(template)
        else:
            check_dual(dual, template.shape)
            self._dual = dual.to(template, copy=True, memory_format=torch.contiguous_format)
            self._z = self._previous_z = self._shifted(self._prior, self._dual)
        self._previous_dual = self._dual.clone()

    def resume(self) -> None:
        assert self._prior is not None and self._dual is not None
        self._z = self._previous_z = self._shifted(self._prior, self._dual)

    def linearise(self, multiplier: Tensor, momentum: float = 0.0) -> Linearisation:
        unclamped = self._unclamped(multiplier, momentum)
        self._x = unclamped.clone() if self._bounds is None else self._clamped(unclamped)
        change = self._x - self._v
        distance = inner(change, self._diagonal * change)
        if self._rows is None:
            return Linearisation(self._nothing, self._nothing.view(0, 0), distance)
        if self._bounds is None:
            free_gram = self._metric._gram
        else:
            free = (as_real(self._x) == as_real(unclamped)).to(self._rows.dtype)
            free = (torch.view_as_complex(free) if self._x.is_complex() else free) / self._diagonal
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
        assert self._prior is not None and self._dual is not None
        coefficients = self._prior.transform(self._x)
        return torch.stack(
            [self._prior.norm(coefficients).double(), inner(self._dual, coefficients)]
        )

    def roughness(self) -> Tensor:
        prior, factors, diagonal = self._prior, self._metric.factors, self._diagonal
        assert prior is not None and factors is not None
        rough = (prior.transform(u.to(self._v) / diagonal) for u in factors)
        normal = (prior.adjoint(c if self._rates is None else self._rates * c) for c in rough)
        return torch.stack([self._coordinates(column / diagonal) for column in normal])

    def _step(self, step: float, momentum: float, multiplier: Tensor) -> None:
        assert self._prior is not None and self._dual is not None
        x = self._clamped(self._unclamped(multiplier, momentum))
        ahead = self._previous_dual.lerp_(self._dual, 1 + momentum)
        if self._rates is None:
            ahead.add_(self._prior.transform(x), alpha=step)
        else:
            ahead.addcmul_(self._prior.transform(x), self._rates, value=step)
        self._previous_dual, self._dual = self._dual, self._prior.project(ahead)
        self._previous_z, self._z = self._z, self._shifted(self._prior, self._dual)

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

"""The protocol that every prior follows."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from torch import Tensor

from bqnpm_torch.errors import InputError


class Prior(ABC):
    """The penalty ``weight · norm(Kx)``, for a linear map ``K`` and any norm.

    A subclass gives ``K``, its adjoint, a bound on it, the norm, and the projection onto the dual
    norm's unit ball. ``weighted_prox`` and the optimizers need nothing else. Complex tensors use
    the inner product ``Re⟨a, b⟩``.
    """

    def __init__(self, weight: float) -> None:
        self.weight = checked_weight(weight)

    def __call__(self, x: Tensor) -> Tensor:
        """The penalty at ``x``, a scalar tensor."""
        return self.weight * self.norm(self.transform(x))

    @abstractmethod
    def transform(self, x: Tensor) -> Tensor:
        """The coefficients ``Kx``: one tensor of any shape. Must not modify ``x``."""

    @abstractmethod
    def adjoint(self, coefficients: Tensor) -> Tensor:
        """``Kᵀ`` applied to the coefficients, in the shape of ``x``. Must not modify them."""

    @abstractmethod
    def norm(self, coefficients: Tensor) -> Tensor:
        """The norm of the coefficients, a scalar tensor. Must not modify them."""

    @abstractmethod
    def project(self, coefficients: Tensor) -> Tensor:
        """The nearest point in the unit ball of the dual norm. May work in place."""

    @abstractmethod
    def bound(self, x: Tensor) -> float:
        """An upper bound on ``‖K‖²`` for tensors of the shape of ``x``. Tighter is faster."""

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"


def checked_weight(weight: float) -> float:
    try:
        if 0 <= float(weight) < math.inf:
            return float(weight)
    except (TypeError, ValueError):
        pass
    raise InputError(f"the weight of a prior must be a finite number ≥ 0, not {weight!r}")


def checked_count(name: str, count: int) -> int:
    try:
        if operator.index(count) >= 1:
            return operator.index(count)
    except TypeError:
        pass
    raise InputError(f"{name} must be an integer ≥ 1, not {count!r}")


def checked_dims(dims: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if dims is None:
        return None
    try:
        axes = tuple(map(operator.index, dims if isinstance(dims, Iterable) else [dims]))
    except TypeError:
        raise InputError(f"dims must be integers, not {dims!r}") from None
    if not axes:
        raise InputError("dims must name at least one axis")
    return axes


def resolve_dims(dims: tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    """The axes that ``dims`` names in a tensor with ``ndim`` of them, counted from zero."""
    if dims is None:
        if ndim == 0:
            raise InputError("this prior needs a tensor with at least one axis")
        return tuple(range(ndim))
    if not all(-ndim <= dim < ndim for dim in dims):
        raise InputError(f"dims={dims} does not fit a tensor with {ndim} axes")
    axes = tuple(dim % ndim for dim in dims)
    if len(set(axes)) < len(axes):
        raise InputError(f"dims={dims} names an axis twice")
    return axes


def checked_spacing(spacing: float | Sequence[float] | None) -> float | tuple[float, ...] | None:
    if spacing is None:
        return None
    try:
        steps = tuple(map(float, spacing if isinstance(spacing, Iterable) else [spacing]))
    except (TypeError, ValueError):
        steps = ()
    if not steps or not all(0 < step < math.inf for step in steps):
        raise InputError(f"spacing must be positive and finite, not {spacing!r}")
    return steps if isinstance(spacing, Iterable) else steps[0]


def scaled_axes(
    dims: tuple[int, ...] | None, spacing: float | tuple[float, ...] | None, ndim: int
) -> list[tuple[int, float]]:
    """Each axis to differentiate, with the reciprocal of its spacing."""
    axes = resolve_dims(dims, ndim)
    steps = spacing if isinstance(spacing, tuple) else (spacing or 1.0,) * len(axes)
    if len(steps) != len(axes):
        raise InputError(f"spacing has {len(steps)} entries for {len(axes)} differentiated axes")
    return [(axis, 1 / step) for axis, step in zip(axes, steps, strict=True)]

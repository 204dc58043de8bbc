"""A denoiser in place of a prior: plug-and-play."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox._box import Box
from bqnpm_torch.prox._prior import Prior
from bqnpm_torch.prox._rates import Profile
from bqnpm_torch.prox._tensors import as_real
from bqnpm_torch.prox._warm_prox import WarmProx

# Two calls on one image may differ by this share of its peak, as a GPU's convolutions do.
_REPEATABLE = 1e-3


class Denoiser(Prior):
    """Has :class:`~bqnpm_torch.BQNPM` find ``x = f(x − ∇F(x) / (weight · L))``, within the box.

    That is the fixed point of plain plug-and-play, for the mean loss ``F`` with its largest
    curvature ``L``. It does not depend on the subsets or on the steps that lead to it. There is no
    penalty to evaluate, so calling a denoiser gives zero.

    Args:
        function: ``f``, a function or a module. It is given a copy of the parameter, without
            autograd, and returns a tensor like it. The same input must give the same output.
        weight: How much the denoiser counts against the data: 2 is smoother.
        curvature: ``L``, the reciprocal of plain plug-and-play's step. By default it is measured at
            the start, which takes two to four passes, or is taken from a ``hessian``.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        weight: float = 1.0,
        *,
        curvature: float | None = None,
    ) -> None:
        if not callable(function) or isinstance(function, Prior | type):
            raise InputError(f"a Denoiser needs a function or module of an image, not {function!r}")
        super().__init__(weight)
        try:
            self.curvature = None if curvature is None else float(curvature)
        except (TypeError, ValueError):
            self.curvature = math.nan
        if self.curvature is not None and not 0 < self.curvature < math.inf:
            raise InputError(f"curvature must be a positive number or None, not {curvature!r}")
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(())

    def bound(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "a Denoiser has no penalty to take a prox of; it works only in BQNPM, with adaptive "
            "steps and without the paper's rank-1 terms"
        )

    transform = adjoint = norm = project = bound

    def _apply(self, x: Tensor, twice: bool) -> Tensor:
        clean = self.function(x.clone())
        if not isinstance(clean, Tensor):
            raise InputError(f"the denoiser must return a tensor, not {type(clean).__name__}")
        if clean.shape != x.shape or clean.is_complex() != x.is_complex():
            raise InputError(
                f"the denoiser was given {x.dtype} of shape {tuple(x.shape)}, and returned "
                f"{clean.dtype} of shape {tuple(clean.shape)}"
            )
        clean = clean.detach().to(x, copy=True, memory_format=torch.contiguous_format)
        if not clean.isfinite().all():
            raise InputError("the denoiser returned NaN or infinite values")
        if twice and (self._apply(x, False) - clean).abs().max() > _REPEATABLE * clean.abs().max():
            raise InputError(
                "the denoiser gave two results for one image, so it has no fixed point; "
                "call eval() on a module, or seed what is random"
            )
        return clean


class DenoisingProx(WarmProx):
    """Stands in for the prox under any ``τ`` of at least ``pull``, with one call of the denoiser.

    The denoiser is the prox for ``τ = pull``. What it removed the last time, the dual variable, is
    that prior's subgradient over ``pull``. A shorter step puts the excess of it back first, and so
    has the same fixed point.
    """

    def __init__(self, shape: torch.Size, is_complex: bool, like: Tensor) -> None:
        super().__init__(shape, is_complex, like)
        self._tried: object = None

    @property
    def has_prior(self) -> bool:
        return True

    @property
    def dual(self) -> Tensor:
        return self._removed

    def aim(
        self,
        tau: float,
        prior: Prior | None,
        box: Box | None,
        dual: Tensor | None,
        profile: Profile | None = None,
        pull: float = 0.0,
    ) -> None:
        assert isinstance(prior, Denoiser)
        self._denoiser, self._box = prior, box
        self._removed = torch.zeros_like(self._v) if dual is None else dual
        self._kept = 1 - pull / tau if profile is None else 1 - pull / tau / profile.values

    def advance(self, steps: int, certify: bool = True) -> Tensor:
        denoiser, noisy = self._denoiser, self._v + self._kept * self._removed
        x = denoiser._apply(noisy, twice=self._tried is not denoiser.function)
        x, self._tried = x if self._box is None else self._box.project(x), denoiser.function
        self._removed = noisy.sub_(x)
        return as_real(x).reshape(-1)

    def certificate(self) -> Tensor:
        return self.vector.new_zeros(3, dtype=torch.float64)

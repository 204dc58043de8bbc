"""Steps on the subsets' quadratics, where the Hessian model offers a solve."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._blocks import dots, norm, project, scrambled_signs
from bqnpm_torch.optim._hessian import Operator
from bqnpm_torch.optim._model import Descent, Quadratics
from bqnpm_torch.optim._proximal import ProximalStep, Stepped
from bqnpm_torch.optim._unexplained import Unexplained
from bqnpm_torch.prox._splitting import split_steps

_STEPS_PER_PASS = 32
# Each prox goes on from the one before, and ADMM mends its error as it does its own.
_DUAL_STEPS = 2
# Where x moves this many times as far as the pull, the shift shrinks by a factor, down to a share.
_UNBALANCED, _SHRINK, _LEAST_SHARE = 5.0, 4.0, 1e-3
# Early in a sound run, a ridge of up to this many times the shift would only delay it.
_HELD = 2.0
# A solve that misses by this share of the vector is not the inverse of the model's product.
_WRONG_SOLVE = 0.01


@dataclass(eq=False)
class Splitting:
    """Takes the weighted prox under the mean of the subsets' models, by ADMM: one vector.

    That metric holds every subset, so the first pass only gathers their gradients.
    """

    #: The mean of the model's diagonal, and the share of it that is ADMM's shift.
    diagonal: float = 0.0
    share: float = 1.0
    pull: Tensor | None = None

    @property
    def shift(self) -> float:
        return self.share * self.diagonal

    def inner_steps(self, model: Operator) -> int:
        return max(1, round((model.hessian.steps_per_pass or _STEPS_PER_PASS) / model.n_subsets))

    def descend(
        self,
        model: Operator,
        quadratics: Quadratics,
        terms: Unexplained,
        x: Tensor,
        prox: ProximalStep,
        settings: dict,
    ) -> Descent:
        assert quadratics.total is not None and quadratics.centre is not None
        count, sigma, block = model.n_subsets, quadratics.sigma, model.block
        self.diagonal = self.diagonal or _mean_diagonal(model, x)
        shift = sigma * self.shift
        held = _HELD * shift if quadratics.patient else 0.0
        ridge = max(quadratics.ridge - held, quadratics.dampings * shift)

        def solve(v: Tensor) -> Tensor:
            solution = model.solve(v, self.shift)
            return solution if sigma == 1 else solution.div_(sigma)

        right = quadratics.total / count
        if rank_one := terms.weighted(quadratics.weights):
            right.addmv_(rank_one[0].T, rank_one[1])
        # The first gradients of all subsets arrive at once, and get a whole pass's steps.
        stepped = Stepped({}, self.inner_steps(model) * (count if self.pull is None else 1))
        settings = settings | {"prox_max_iter": min(_DUAL_STEPS, settings["prox_max_iter"])}
        iterate, self.pull = split_steps(
            _with_terms(solve, rank_one[0]) if rank_one else solve,
            shift,
            right,
            prox.warm_prox(x, shift + ridge, block, stepped),
            x,
            pull := torch.zeros_like(x) if self.pull is None else self.pull,
            stepped.calls,
            prox.budget(settings),
            (ridge, quadratics.centre / count) if ridge else None,
            certify=True,
        )
        prox.keep_duals(stepped)
        stride, change = iterate - x, self.pull - pull
        path, strain, *gaps = dots((stride, stride), (change, change), also=stepped.certificates())
        # ADMM is quickest where its two variables move about equally.
        balanced = path <= _UNBALANCED**2 * strain or self.share <= _LEAST_SHARE
        if quadratics.visits % count == 0 and not balanced:
            self.share, self.pull = self.share / _SHRINK, self.pull * _SHRINK
        prox.account(stepped, gaps, math.inf, settings)
        if block.lr != 1:
            iterate = project([block], x.add(stride, alpha=block.lr))
        return Descent(iterate, iterate, iterate, shift * math.sqrt(path), block.lr**2 * path)


def _with_terms(solve: Callable[[Tensor], Tensor], factors: Tensor) -> Callable[[Tensor], Tensor]:
    """Add ``UUᵀ`` to the matrix of a solve, by Woodbury's identity; ``factors`` is ``Uᵀ``."""
    solved = torch.stack([solve(factor) for factor in factors])
    inner = (factors @ solved.T).double()
    inner.diagonal().add_(1)
    weights = functools.partial(torch.mv, torch.linalg.inv_ex(inner).inverse.to(solved))
    return lambda v: solve(v).addmv_(solved.T, weights(solved @ v), alpha=-1)


def _mean_diagonal(model: Operator, like: Tensor) -> float:
    """Estimate it from one vector of scrambled signs, which also tries the solve."""
    signs = scrambled_signs(like)
    product = model(signs, [1] * model.n_subsets).div_(model.n_subsets)
    diagonal = dots((signs, product))[0] / len(signs)
    diagonal = diagonal if diagonal > 0 else 1.0
    error = norm(model.solve(product.add_(signs, alpha=diagonal), diagonal) - signs)
    if not error <= _WRONG_SOLVE * math.sqrt(len(signs)):
        # The run would settle, and not at the minimiser.
        raise InputError("solve(v, shift) must invert the mean of the H_s plus shift · I")
    return diagonal

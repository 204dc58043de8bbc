"""The proximal gradient step on a vector of blocks."""

import math
import warnings
import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.optim._blocks import Block, flatten
from bqnpm_torch.optim._joint import JointPrior, joint_box
from bqnpm_torch.prox import Box, LowRankMetric, Prior
from bqnpm_torch.prox._denoiser import DenoisingProx
from bqnpm_torch.prox._solver import solve_prox
from bqnpm_torch.prox._warm_prox import WarmProx

# A prox is cut short on purpose, as the next one goes on from it. It has fallen behind if it ends
# this many times above its tolerance for so many steps in a row, or that many when the run ends.
_FAR_BEHIND, _STEPS_BEHIND, _BEHIND_AT_THE_END = 1000, 10, 10
# A budgeted prox takes so many dual steps, and down to that many while it meets its tolerance.
_USUAL_BUDGET, _LEAST_BUDGET = 5, 3


class Metric(NamedTuple):
    """``B = τΣ + sign · UUᵀ`` on the whole vector; ``factors`` holds the rows of ``Uᵀ``.

    Each block holds its part of ``Σ``.
    """

    tau: float
    factors: Tensor | None = None
    sign: int = 1


class Stepped(NamedTuple):
    """A budgeted prox that has been taken, and is yet to be accounted for."""

    proxes: dict[str, WarmProx]
    calls: int = 1

    def certificates(self) -> list[Tensor]:
        return [warm.certificate() for warm in self.proxes.values()]


@dataclass(eq=False)
class ProximalStep:
    """Minimises ``⟨g, z − x⟩ + ½‖z − x‖²_B / lr + prior(z)`` over the constraint, warm-started."""

    duals: dict[str, Tensor] = field(default_factory=dict)
    iterations: int = 0
    #: The steps whose prox missed its tolerance, and the last one's gap over that tolerance.
    unconverged: int = 0
    excess: float = 0.0
    steps_behind: int = 0
    warned: bool = False
    #: The dual steps of a budgeted prox, beyond the usual; negative for fewer.
    extra: int = 0

    def __call__(
        self,
        x: Tensor,
        gradient: Tensor,
        metric: Metric,
        blocks: list[Block],
        settings: dict,
        weights: Tensor | None,
    ) -> Tensor:
        owners = [_owner(block) for block in blocks]
        self.duals = {k: v for k, v in self.duals.items() if k in (*owners, " ".join(owners))}
        self.excess = 0.0
        if metric.factors is not None and len(blocks) > 1:
            lr = torch.empty_like(x)
            for block in blocks:
                lr[block.span] = max(b.lr for b in blocks) if block.held else block.lr
            diagonal = metric.tau / lr if weights is None else metric.tau / lr * weights
            scaled = LowRankMetric(diagonal, metric.factors * lr.rsqrt(), metric.sign)
            terms = JointPrior(blocks, x), joint_box(blocks, x)
            result = self._solve(" ".join(owners), x, gradient, scaled, *terms, settings)
        else:
            result = torch.empty_like(x)
            for b in (block for block in blocks if not block.held):
                factors = None if metric.factors is None else b.of(metric.factors) * b.lr**-0.5
                tau = metric.tau * b.scale / b.lr
                own = tau if b.profile is None else tau * b.profile.values
                scaled = LowRankMetric(own, factors, metric.sign)
                problem = b.of(x), b.of(gradient), scaled, b.prior, b.constraint
                result[b.span] = flatten([self._solve(_owner(b), *problem, settings)])
        for block in blocks:
            if block.held:
                result[block.span] = x[block.span]
        self._count(self.excess)
        return result

    def budgeted(
        self,
        x: Tensor,
        gradient: Tensor,
        tau: float,
        blocks: list[Block],
        settings: dict,
        weights: Tensor | None,
    ) -> tuple[Tensor, Stepped]:
        """Step under ``B = τΣ`` with :meth:`budget` dual steps, and no read from the device."""
        parts, stepped = [], Stepped({})
        for block in blocks:
            v, slope, length = block.part(x), block.part(gradient), -block.lr / tau
            if block.held:
                parts.append(v)
                continue
            free = block.prior is None and block.constraint is None
            stiffness = max(tau / block.lr, block.pull / block.scale)
            length = -1 / stiffness if block.pull else length
            warm = None if free else self.warm_prox(x, stiffness, block, stepped)
            out = None if warm is None else warm.vector
            if weights is None:
                v = torch.add(v, slope, alpha=length, out=out)
            else:
                v = torch.addcdiv(v, slope, block.part(weights), value=length, out=out)
            parts.append(v if warm is None else warm.advance(self.budget(settings)))
        self.keep_duals(stepped)
        return flatten(parts, copy=False), stepped

    def warm_prox(self, like: Tensor, tau: float, block: Block, into: Stepped) -> WarmProx:
        """Return a budgeted prox of one block's part of vectors ``like`` this one."""
        kept, owner, param = _WARM_PROXES.setdefault(self, {}), _owner(block), block.param
        kind = DenoisingProx if block.pull else WarmProx
        if type(warm := kept.get(key := (block.span.start, param.shape))) is not kind:
            warm = kept[key] = kind(param.shape, param.is_complex(), like)
        assert warm is not None
        terms = block.prior, block.constraint, self.duals.get(owner), block.profile
        if isinstance(warm, DenoisingProx):
            warm.aim(tau * block.scale, *terms, block.pull)
        else:
            warm.aim(tau * block.scale, *terms)
        if warm.has_prior:
            into.proxes[owner] = warm
        return warm

    def keep_duals(self, stepped: Stepped) -> None:
        if stepped.proxes:
            self.duals = {owner: warm.dual for owner, warm in stepped.proxes.items()}

    def budget(self, settings: dict) -> int:
        return min(_USUAL_BUDGET + self.extra, settings["prox_max_iter"])

    def account(
        self, stepped: Stepped, certificates: list[float], bearable: float, settings: dict
    ) -> bool:
        """Spend more while the gap is not ``bearable``; return whether there is no more."""
        if not stepped.proxes:
            return False
        budget = self.budget(settings)
        self.iterations += stepped.calls * budget
        penalty, pairing, distance = (math.fsum(certificates[k::3]) for k in range(3))
        if not math.isfinite(penalty - pairing):
            raise InputError("the prox met NaN or infinite values: check the prior's methods")
        eps = torch.finfo(next(iter(self.duals.values())).dtype).eps
        gap, allowed = penalty - pairing, max(settings["prox_tol"], eps) * (penalty + distance / 2)
        lags = gap > max(allowed, bearable)
        least = _LEAST_BUDGET if gap <= allowed else min(budget + 1, _USUAL_BUDGET)
        self.extra = max(least, budget + (stepped.calls if lags else -1)) - _USUAL_BUDGET
        self._count(gap / allowed if allowed else 0.0, lags)
        return lags and self.budget(settings) == budget

    def _count(self, excess: float, lags: bool = True) -> None:
        self.excess, self.unconverged = excess, self.unconverged + (excess > 1)
        self.steps_behind = self.steps_behind + 1 if lags and excess > _FAR_BEHIND else 0

    def warn_if_behind(self, ending: bool) -> None:
        behind = self.steps_behind >= _STEPS_BEHIND or (ending and self.excess > _BEHIND_AT_THE_END)
        if behind and not self.warned:
            self.warned = True
            message = f"the prox did not converge: its duality gap is {self.excess:.2g} times "
            warnings.warn(message + "prox_tol; raise prox_max_iter", ConvergenceWarning, 5)

    def _solve(
        self,
        owner: str,
        x: Tensor,
        gradient: Tensor,
        metric: LowRankMetric,
        prior: Prior | None,
        box: Box | None,
        settings: dict,
    ) -> Tensor:
        v = x - metric.solve(gradient)
        if prior is None and box is None:
            return v
        tol, max_iter = settings["prox_tol"], settings["prox_max_iter"]
        result, gap = solve_prox(v, metric, prior, box, tol, max_iter, self.duals.get(owner))
        if result.dual is not None:
            self.duals[owner] = result.dual
        self.iterations += result.iterations
        if not result.converged:
            self.excess = max(self.excess, gap / max(tol, torch.finfo(v.dtype).eps))
        return result.x


def thrifty(settings: dict, share: float) -> dict:
    """Return the settings with a share of their most dual steps, but no fewer than are usual."""
    most = settings["prox_max_iter"]
    return settings | {"prox_max_iter": min(most, max(_USUAL_BUDGET, math.ceil(share * most)))}


#: Each step's workspaces. They are no part of its state, and go when it does.
_WARM_PROXES: weakref.WeakKeyDictionary[ProximalStep, dict[object, WarmProx]]
_WARM_PROXES = weakref.WeakKeyDictionary()


def _owner(block: Block) -> str:
    """Name what a dual variable fits, as a group's prior may be replaced between steps."""
    prior = block.prior if block.prior is not None and block.prior.weight > 0 else None
    start = block.span.start if block.span.stop > block.span.start else "empty"
    return f"{start}:{type(prior).__name__}{getattr(prior, 'dims', '')}"

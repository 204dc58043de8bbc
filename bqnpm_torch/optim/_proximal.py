"""The proximal gradient step on a vector of blocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import Block, flatten
from bqnpm_torch.optim._joint import JointPrior, joint_box
from bqnpm_torch.optim._state import Stored
from bqnpm_torch.prox import Box, LowRankMetric, Prior, weighted_prox

_MORE_EFFORT, _MOST_EFFORT = 3, 10


class Metric(NamedTuple):
    """``B = τI + sign · UUᵀ`` on the whole vector; ``factors`` holds the rows of ``Uᵀ``."""

    tau: float
    factors: Tensor | None = None
    sign: int = 1


class ProximalStep(Stored):
    """Minimises ``⟨g, z − x⟩ + ½‖z − x‖²_B / lr + prior(z)`` over the constraint, warm-started."""

    duals: dict[str, Tensor]
    prox_iterations: int = 0
    #: A factor on ``prox_max_iter``.
    effort: int = 1

    def __call__(self, x: Tensor, gradient: Tensor, metric: Metric) -> Tensor:
        owners = [_owner(block) for block in self.blocks]
        current = {*owners, " ".join(owners)}
        self.duals = {k: v for k, v in getattr(self, "duals", {}).items() if k in current}
        if metric.factors is not None and len(self.blocks) > 1:
            result = self._jointly(x, gradient, metric)
        else:
            result = torch.empty_like(x)
            for block in self.blocks:
                if not block.held:
                    result[block.span] = flatten([self._alone(block, x, gradient, metric)])
        for block in self.blocks:
            if block.held:
                result[block.span] = x[block.span]
        return result

    def work_harder(self) -> None:
        """Allow more dual steps, as the error of a prox that is cut short can stall a run."""
        self.effort = min(_MORE_EFFORT * self.effort, _MOST_EFFORT)

    def _alone(self, block: Block, x: Tensor, gradient: Tensor, metric: Metric) -> Tensor:
        factors = None if metric.factors is None else block.of(metric.factors) * block.lr**-0.5
        scaled = LowRankMetric(metric.tau / block.lr, factors, metric.sign)
        target = block.of(x) - scaled.solve(block.of(gradient))
        return self._prox(_owner(block), target, scaled, block.prior, block.constraint)

    def _jointly(self, x: Tensor, gradient: Tensor, metric: Metric) -> Tensor:
        assert metric.factors is not None
        lr = torch.empty_like(x)
        for block in self.blocks:
            lr[block.span] = max(b.lr for b in self.blocks) if block.held else block.lr
        scaled = LowRankMetric(metric.tau / lr, metric.factors * lr.rsqrt(), metric.sign)
        prior, box = JointPrior(self.blocks, x), joint_box(self.blocks, x)
        owner = " ".join(_owner(block) for block in self.blocks)
        return self._prox(owner, x - scaled.solve(gradient), scaled, prior, box)

    def _prox(
        self, owner: str, v: Tensor, metric: LowRankMetric, prior: Prior | None, box: Box | None
    ) -> Tensor:
        if prior is None and box is None:
            return v
        tol, max_iter = self.settings["prox_tol"], self.effort * self.settings["prox_max_iter"]
        dual = self.duals.get(owner)
        result = weighted_prox(v, metric, prior, box, tol=tol, max_iter=max_iter, dual=dual)
        if result.dual is not None:
            self.duals[owner] = result.dual
        self.prox_iterations += result.iterations
        return result.x


def _owner(block: Block) -> str:
    """Name what a dual variable fits, as a group's prior may be replaced between steps."""
    prior = block.prior if block.prior is not None and block.prior.weight > 0 else None
    return f"{block.span.start}:{type(prior).__name__}{getattr(prior, 'dims', '')}"

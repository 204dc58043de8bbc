"""The priors and constraints of several blocks as one, for a metric that couples the blocks."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import Block, flatten, project, real_size, to_complex
from bqnpm_torch.prox import Box, Prior


class JointPrior(Prior):
    """The sum of the blocks' priors.

    Every transform is scaled to norm one, so that one dual step suits them all; the weights
    become the radii of the dual balls, relative to the largest.
    """

    def __init__(self, blocks: list[Block], like: Tensor) -> None:
        self._like = like
        self._terms = []
        for block in blocks:
            if block.prior is not None and block.prior.weight > 0:
                x = block.of(like)
                if gain := math.sqrt(block.prior.bound(x)):
                    self._terms.append((block, block.prior, gain, block.prior.transform(x)))
        super().__init__(max((p.weight * gain for _, p, gain, _ in self._terms), default=0.0))

    def transform(self, x: Tensor) -> Tensor:
        return flatten([prior.transform(block.of(x)) / g for block, prior, g, _ in self._terms])

    def adjoint(self, coefficients: Tensor) -> Tensor:
        x = torch.zeros_like(self._like)
        for block, prior, gain, part in self._split(coefficients):
            x[block.span] = flatten([prior.adjoint(part)]) / gain
        return x

    def norm(self, coefficients: Tensor) -> Tensor:
        parts = self._split(coefficients)
        return torch.stack([self._radius(p, g) * p.norm(part) for _, p, g, part in parts]).sum()

    def project(self, coefficients: Tensor) -> Tensor:
        projected = []
        for _, prior, gain, part in self._split(coefficients):
            radius = self._radius(prior, gain)
            projected.append(radius * prior.project(part / radius))
        return flatten(projected)

    def bound(self, x: Tensor) -> float:
        return 1.0

    def _radius(self, prior: Prior, gain: float) -> float:
        return prior.weight * gain / self.weight

    def _split(self, coefficients: Tensor) -> Iterator[tuple[Block, Prior, float, Tensor]]:
        parts = coefficients.split([real_size(t) for *_, t in self._terms])
        for (block, prior, gain, t), part in zip(self._terms, parts, strict=True):
            shaped = to_complex(part, t.shape) if t.is_complex() else part.view(t.shape)
            yield block, prior, gain, shaped


def joint_box(blocks: list[Block], like: Tensor) -> Box | None:
    """Return the product of the blocks' boxes."""
    if all(block.constraint is None for block in blocks):
        return None
    lower, upper = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
    return Box(project(blocks, lower), project(blocks, upper))

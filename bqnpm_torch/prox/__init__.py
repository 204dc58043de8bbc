"""Priors, constraints and their proximal map under a diagonal ± low-rank metric."""

from bqnpm_torch.prox._box import Box
from bqnpm_torch.prox._metric import LowRankMetric
from bqnpm_torch.prox._prior import Prior
from bqnpm_torch.prox._solver import ProxResult, weighted_prox
from bqnpm_torch.prox._total_variation import TotalVariation

__all__ = [
    "Box",
    "LowRankMetric",
    "Prior",
    "ProxResult",
    "TotalVariation",
    "weighted_prox",
]

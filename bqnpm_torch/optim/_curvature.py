"""The metric, from each subset's secant pairs."""

import math

import torch
from torch import Tensor

from bqnpm_torch.optim._blocks import norm
from bqnpm_torch.optim._proximal import Metric
from bqnpm_torch.optim._sr1 import SIGNS, Secant, sr1
from bqnpm_torch.optim._state import Stored

# The first step's length, as a share of the start's norm.
_PROBE = 1e-2
# It grows until the gradient changes. Past the longest, the loss is taken to be linear.
_PROBE_GROWTH, _LONGEST_PROBE = 100.0, 1e12
# How fast the running peak of the curvature forgets: per pass, but no faster than per step.
_PEAK_DECAY_PER_PASS, _PEAK_DECAY_PER_STEP = 0.7, 0.9
# One odd pair must not stall the run.
_PEAK_GROWTH = 2.0
_POOLING = 0.6


class SubsetMemory(Stored):
    """The point and the gradient of each subset's last visit: ``2S`` vectors."""

    points: Tensor
    gradients: Tensor
    visited: list[bool]

    def visit(self, subset: int, x: Tensor, gradient: Tensor) -> Secant | None:
        """Record a visit, and return the changes since the one before, if there was one."""
        if not hasattr(self, "points"):
            count = self.settings["n_subsets"]
            self.points, self.gradients = x.new_zeros(count, len(x)), x.new_zeros(count, len(x))
            self.visited = [False] * count
        secant = None
        if self.visited[subset]:
            secant = Secant.of(x - self.points[subset], gradient - self.gradients[subset])
        self.points[subset], self.gradients[subset], self.visited[subset] = x, gradient, True
        return secant

    def forget(self) -> None:
        self.visited = [False] * self.settings["n_subsets"]


class Probe(Stored):
    """Finds ``α`` where none is given: short steps are taken until a subset comes round again."""

    estimated_alpha: float | None = None
    probe_length: float = _PROBE
    probe_size: float = 0.0
    probe_tau: float = 1.0

    @property
    def alpha(self) -> float | None:
        return self.settings["alpha"] or self.estimated_alpha

    def observe(self, secant: Secant | None, gradient: Tensor) -> None:
        if secant is None or secant.ss == 0:
            return
        if math.sqrt(secant.mm) > 100 * torch.finfo(gradient.dtype).eps * norm(gradient):
            # ⟨m,m⟩/⟨s,m⟩ is nearer the largest curvature than ‖m‖/‖s‖, unless ⟨s,m⟩ is tiny.
            lengths = math.sqrt(secant.ss) * math.sqrt(secant.mm)
            self.estimated_alpha = secant.mm / max(abs(secant.sm), lengths / 4)
        elif self.probe_length < _LONGEST_PROBE:
            self.probe_length *= _PROBE_GROWTH
        else:
            self.estimated_alpha = self.probe_tau * self.probe_length

    def metric(self, x: Tensor, gradient: Tensor) -> Metric:
        size = self.probe_size = self.probe_size or norm(x) or 1.0
        # Where the data are met exactly, only the prior pulls.
        penalty = sum(float(b.prior(b.of(x))) for b in self.blocks if b.prior is not None)
        force = max(norm(gradient), penalty / size)
        self.probe_tau = force / (self.probe_length * size) or self.probe_tau
        return Metric(self.probe_tau * max(1.0, *(block.lr for block in self.blocks)))


class SubsetCurvature(Stored):
    """The paper's metric, the mean of ``B_s = τ_s I ± u_s u_sᵀ``: ``S`` vectors."""

    taus: list[float]
    factors: Tensor

    def update(self, subset: int, secant: Secant | None, alpha: float) -> None:
        count, form = self.settings["n_subsets"], self.settings["sr1"]
        self.taus = getattr(self, "taus", [alpha] * count)
        if secant is None or secant.ss == 0:
            return
        self.taus[subset], factor = sr1(secant, alpha, self.settings["gamma"], form or "inverse")
        if form is not None:
            if not hasattr(self, "factors"):
                self.factors = secant.step.new_zeros(count, len(secant.step))
            self.factors[subset] = 0 if factor is None else factor

    def mean_tau(self) -> float:
        return math.fsum(self.taus) / len(self.taus)

    def metric(self, tau: float) -> Metric:
        """Return the mean of the ``B_s``, scaled so that its diagonal is ``tau``."""
        if not hasattr(self, "factors") or not self.factors.any():
            return Metric(tau)
        factors = self.factors * math.sqrt(tau / math.fsum(self.taus))
        return Metric(tau, factors, SIGNS[self.settings["sr1"]])


class PeakCurvature(Stored):
    """A slowly falling peak of ``‖m‖/‖s‖``: momentum needs the largest curvature, not the mean.

    SR1's ``⟨m,m⟩/⟨s,m⟩`` would run away on noisy gradients, since each rise shortens the next
    step and leaves the noise as it is.
    """

    peak: float = 0.0
    pooled_ss: float = 0.0
    pooled_mm: float = 0.0

    def update(self, secant: Secant | None, alpha: float) -> float:
        self.peak = self.peak or alpha
        if secant is not None and secant.ss > 0 and secant.mm > 0:
            # Pooling keeps one very short step from passing off its noise as curvature.
            self.pooled_ss = _POOLING * self.pooled_ss + secant.ss
            self.pooled_mm = _POOLING * self.pooled_mm + secant.mm
            seen = min(math.sqrt(self.pooled_mm / self.pooled_ss), _PEAK_GROWTH * self.peak)
            per_step = _PEAK_DECAY_PER_PASS ** (1 / self.settings["n_subsets"])
            self.peak = max(seen, max(per_step, _PEAK_DECAY_PER_STEP) * self.peak)
        return self.peak

    def raise_to(self, tau: float) -> None:
        self.peak, self.pooled_ss, self.pooled_mm = tau, 0.0, 0.0

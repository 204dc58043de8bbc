"""The mini-batch quasi-Newton proximal method."""

import math
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.optim._base import NON_NEGATIVE, POSITIVE, ProximalOptimizer, Rule
from bqnpm_torch.optim._blocks import find_blocks, norm
from bqnpm_torch.optim._control import Caution, Progress
from bqnpm_torch.optim._convergence import Convergence
from bqnpm_torch.optim._curvature import PeakCurvature, Probe, SubsetCurvature, SubsetMemory
from bqnpm_torch.optim._momentum import Momentum
from bqnpm_torch.optim._proximal import Metric, ProximalStep
from bqnpm_torch.optim._sr1 import FORMS, Secant
from bqnpm_torch.optim._variance import Offsets
from bqnpm_torch.prox import Box, Prior

_PAPER: dict[str, Any] = {
    "strategy": "I",
    "sr1": "inverse",
    "momentum": 0.0,
    "adaptive": False,
    "variance_reduction": False,
    "prox_tol": 1e-6,
    "prox_max_iter": 200,
}
# How many times shorter the steps are after a blow-up.
_RETREAT = 4.0


class BQNPM(ProximalOptimizer):
    """Minimises ``mean_s F_s(x) + prior(x)`` over a box, with no step size to tune.

    Each step takes the gradient ``g`` of one ``F_s``, updates the metric ``B`` from the change
    since that subset's last visit, and moves to ``prox^B(x − lr · B⁻¹g)`` (Hong, Pham, Yavneh
    and Unser, arXiv:2307.02043). The defaults add momentum, step control and variance reduction;
    :meth:`paper` gives the published recipe. Either keeps about ``3S`` copies of ``x``.

    Args:
        params: Real or complex tensors, or groups with their own ``lr``, ``prior`` and
            ``constraint``. A prior applies to each tensor of its group.
        lr: The paper's ``a_k``: a factor on the estimated step.
        n_subsets: ``S``. Leave it at 1 for a full gradient, or for batches that never repeat.
        alpha: The paper's ``α_s``: the curvature until a subset returns. If it is not given, the
            first subset is asked for twice to measure it.
        strategy: The order of subsets: ``"I"`` in turn, ``"II"`` at random, or ``"spread"`` in
            turn with neighbours far apart.
        sr1: The rank-1 term of each subset: ``"inverse"``, ``"printed"``, or none.
        gamma: The paper's ``γ``, which scales the diagonal of each subset's SR1 estimate.
        momentum: The largest momentum; 0 turns it off. Its schedule and restarts are automatic.
        adaptive: Follow the peak of the curvature instead of its mean, damp a run that
            oscillates, and go back from one that blows up.
        variance_reduction: From the third pass on, correct each gradient towards the mean of
            all, so that the run settles at the minimiser.
        tol: :attr:`converged` turns true when a pass moves ``x`` by less than this share.
        prox_tol: Relative duality gap of each prox.
        prox_max_iter: The most dual steps per prox. Each starts from the one before. With
            ``adaptive``, a run that has to be damped is allowed up to ten times as many.
        seed: Of strategy II's order.
    """

    _RULES: ClassVar[dict[str, Rule]] = ProximalOptimizer._RULES | {
        "sr1": ((*FORMS, None).__contains__, f"one of {FORMS}, or None"),
        "gamma": POSITIVE,
        "momentum": (lambda v: 0 <= v <= 1, "between 0 and 1"),
        "adaptive": ((True, False).__contains__, "True or False"),
        "variance_reduction": ((True, False).__contains__, "True or False"),
        "tol": NON_NEGATIVE,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        n_subsets: int = 1,
        prior: Prior | None = None,
        constraint: Box | None = None,
        alpha: float | None = None,
        strategy: Literal["spread", "I", "II"] = "spread",
        sr1: Literal["inverse", "printed"] | None = None,
        gamma: float = 0.8,
        momentum: float = 1.0,
        adaptive: bool = True,
        variance_reduction: bool = True,
        tol: float = 1e-4,
        prox_tol: float = 1e-4,
        prox_max_iter: int = 20,
        seed: int = 0,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            n_subsets=n_subsets,
            prior=prior,
            constraint=constraint,
            alpha=alpha,
            strategy=strategy,
            sr1=sr1,
            gamma=gamma,
            momentum=momentum,
            adaptive=adaptive,
            variance_reduction=variance_reduction,
            tol=tol,
            prox_tol=prox_tol,
            prox_max_iter=prox_max_iter,
            seed=seed,
        )

    @classmethod
    def paper(cls, params: ParamsT, **options: Any) -> Self:
        """Return the published method: strategy I and inverse SR1, unless ``options`` differ."""
        return cls(params, **(_PAPER | options))

    @property
    def converged(self) -> bool:
        """Whether the last pass, of ten steps at least, moved ``x`` by less than ``tol``.

        The tolerance shrinks with steps that are shorter than the curvature allows, so a small
        ``lr`` or a run that is held back does not pass for convergence.
        """
        return self._peek("converged", False)

    @torch.no_grad()
    def backtrack(self) -> bool:
        """Go back to where this pass began, and take shorter steps from there.

        Call it in place of :meth:`step` when the model cannot be evaluated at the parameters.
        Returns ``False``, having done nothing, if there is no step to undo.
        """
        blocks = find_blocks(self.param_groups)
        refuge = self._peek("refuge", None)
        if refuge is None or self._peek("layout", None) != self._layout(blocks):
            return False
        if all(torch.equal(b.of(refuge).to(b.param), b.param) for b in blocks):
            return False
        probe = self._part(Probe)
        if probe.alpha is None:
            probe.probe_length /= _RETREAT**2
        self._write(self._retreat(_RETREAT * self._peek("tau", 0.0)), blocks, held=True)
        return True

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        memory, probe, prox = self._part(SubsetMemory), self._part(Probe), self._part(ProximalStep)
        momentum, convergence = self._part(Momentum), self._part(Convergence)
        if not hasattr(momentum, "iterate"):
            self._start_at(x)

        secant = memory.visit(subset, x, gradient)
        if probe.alpha is None:
            probe.observe(secant, gradient)
            if probe.alpha is None:
                momentum.iterate = prox(x, gradient, probe.metric(x, gradient))
                convergence.record(momentum.iterate, gradient, secant, probe.probe_tau)
                return momentum.iterate
            if probe.alpha > probe.probe_tau:  # The probe itself went too far.
                return self._retreat(0.0)
            secant = None

        metric = self._metric(subset, secant, probe.alpha)
        if self._settings["variance_reduction"]:
            gradient = self._part(Offsets).correct(subset, gradient, memory)
        iterate = prox(x, gradient, metric)
        ahead = self._advance(x, gradient, iterate, metric.tau)
        convergence.record(momentum.iterate, gradient, secant, metric.tau)
        return ahead

    def _metric(self, subset: int, secant: Secant | None, alpha: float) -> Metric:
        settings, subsets = self._settings, self._part(SubsetCurvature)
        if settings["sr1"] or not settings["adaptive"]:
            subsets.update(subset, secant, alpha)
        if settings["adaptive"]:
            tau = self._part(PeakCurvature).update(secant, alpha)
            tau *= self._part(Caution).factor(self._part(Momentum).horizon(settings["momentum"]))
            tau = max(tau, self._part(Progress).tau_floor)
        else:
            tau = subsets.mean_tau()
        tau = self._state["tau"] = max(tau, self._peek("retreat_tau", 0.0))
        return subsets.metric(tau)

    def _advance(self, x: Tensor, gradient: Tensor, iterate: Tensor, tau: float) -> Tensor:
        """Judge the step from ``x`` to ``iterate``, and return where the next one starts."""
        momentum, progress = self._part(Momentum), self._part(Progress)
        adaptive = self._settings["adaptive"]
        pull, velocity = x - iterate, iterate - momentum.iterate
        # Per unit of lr, so that a scheduler's changes do not look like the run's own.
        residual = tau * norm(pull) / max(block.lr for block in momentum.blocks)
        if self.converged and progress.upset(residual, x, tau):
            self._start_at(x)
        if adaptive and progress.blew_up(x, gradient, pull, residual):
            return self._retreat(_RETREAT * tau)
        momentum.restart_if_uphill(pull, velocity)
        calmed = self._part(Caution).record(residual)
        damped = progress.record(x, iterate, velocity, residual, tau)
        if adaptive and (calmed or damped):
            momentum.restart()
        if adaptive and damped:
            self._part(ProximalStep).work_harder()
            self._part(Convergence).allowance *= math.sqrt(2)
        return momentum.extrapolate(iterate, self._settings["momentum"])

    def _start_at(self, x: Tensor) -> None:
        momentum = self._part(Momentum)
        momentum.start_at(x)
        self._part(SubsetMemory).forget()
        self._part(Offsets).forget()
        self._part(Progress).reset(momentum.iterate)
        self._part(Convergence).allowance = 1.0
        self._part(Convergence).begin(momentum.iterate)

    def _retreat(self, tau: float) -> Tensor:
        momentum, progress = self._part(Momentum), self._part(Progress)
        self._part(SubsetMemory).forget()
        self._part(Offsets).forget()
        self._part(PeakCurvature).raise_to(tau)
        progress.tau_floor = tau / 2  # Above the τ that failed, or the failure would repeat.
        self._state["tau"] = tau
        if not self._settings["adaptive"]:
            self._state["retreat_tau"] = tau
        momentum.restart()
        momentum.iterate = progress.refuge
        progress.begin(progress.refuge, progress.refuge)
        self._part(Convergence).begin(progress.refuge)
        return progress.refuge

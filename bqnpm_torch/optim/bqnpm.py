"""The mini-batch quasi-Newton proximal method."""

import math
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.optim._base import NON_NEGATIVE, POSITIVE, ProximalOptimizer, Rule
from bqnpm_torch.optim._blocks import find_blocks, norm, project
from bqnpm_torch.optim._control import Caution, Progress
from bqnpm_torch.optim._convergence import Convergence
from bqnpm_torch.optim._curvature import PeakCurvature, SubsetCurvature, Visits
from bqnpm_torch.optim._proximal import Metric
from bqnpm_torch.optim._sr1 import FORMS, Secant
from bqnpm_torch.optim._state import Part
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

    The method is that of Hong, Pham, Yavneh and Unser (arXiv:2307.02043). Given the gradient ``g``
    of one ``F_s`` at ``x``, a step does this:

    1. It notes the changes ``s`` in ``x`` and ``m`` in ``g`` since that subset's last visit.
    2. If no curvature ``α`` is known yet, it takes a short step to measure it, and ends.
    3. It updates the metric ``B = τI − UUᵀ`` from ``s`` and ``m``.
    4. It corrects ``g`` towards the mean over the subsets (``variance_reduction``).
    5. It moves to ``prox^B(x − lr · B⁻¹g)``.
    6. If that step was sound, it runs ahead of it by ``momentum``. If it blew up, it goes back to
       an earlier point and shortens the steps (``adaptive``).
    7. It adds the step to the pass's :attr:`movement`.

    :meth:`paper` gives the published recipe, which lacks steps 4 and 6. Either keeps about ``3S``
    copies of ``x``.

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
    _visits = Part(Visits)
    _subsets = Part(SubsetCurvature)
    _peak = Part(PeakCurvature)
    _offsets = Part(Offsets)
    _caution = Part(Caution)
    _progress = Part(Progress)
    _convergence = Part(Convergence)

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
    def movement(self) -> float:
        """The share by which the last pass, of ten steps at least, moved ``x``; infinite before.

        Steps that are shorter than the curvature allows count for more, so a small ``lr`` or a
        run that is held back does not pass for convergence.
        """
        return self._convergence.movement

    @property
    def converged(self) -> bool:
        """Whether :attr:`movement` is within ``tol``. A ``tol`` of zero is never met."""
        return self.movement <= self._settings["tol"] > 0

    @torch.no_grad()
    def backtrack(self) -> bool:
        """Go back to where this pass began, and take shorter steps from there.

        Call it in place of :meth:`step` when the model cannot be evaluated at the parameters.
        Returns ``False``, having done nothing, if there is no step to undo.
        """
        blocks, refuge = find_blocks(self.param_groups), self._progress.refuge
        if refuge is None or self._peek("layout", None) != self._layout(blocks):
            return False
        if all(torch.equal(b.of(refuge).to(b.param), b.param) for b in blocks):
            return False
        if self._alpha is None:
            self._probe.length /= _RETREAT**2
        self._write(self._retreat(_RETREAT * self._progress.tau), blocks, held=True)
        return True

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        if self._momentum.iterate is None:
            self._start_at(x)
        secant = self._visits.record(subset, x, gradient, self.n_subsets)
        if self._alpha is None:
            if (probed := self._measure_alpha(x, gradient, secant)) is not None:
                return probed
            secant = None
        metric = self._metric(subset, secant)
        if self._settings["variance_reduction"]:
            gradient = self._offsets.correct(subset, gradient, self._visits)
        iterate = self._proximal_step(x, gradient, metric)
        if self._is_sound(x, gradient, iterate):
            ahead = self._momentum.extrapolate(iterate, self._blocks, self._settings["momentum"])
        else:
            ahead = iterate = self._retreat(_RETREAT * metric.tau)
        self._count_step(iterate, gradient, secant, metric.tau)
        return ahead

    def _measure_alpha(self, x: Tensor, gradient: Tensor, secant: Secant | None) -> Tensor | None:
        """Return the next point, or nothing once ``α`` is known and the run can go on from here."""
        probe = self._probe
        probe.observe(secant, gradient)
        if probe.alpha is not None:
            return self._retreat(0.0) if probe.alpha > probe.tau else None  # It went too far.
        iterate = self._momentum.iterate = self._proximal_step(x, gradient, None)
        self._count_step(iterate, gradient, secant, probe.tau)
        return iterate

    def _metric(self, subset: int, secant: Secant | None) -> Metric:
        settings, count, progress = self._settings, self.n_subsets, self._progress
        assert self._alpha is not None
        if settings["sr1"] or not settings["adaptive"]:
            self._subsets.update(subset, secant, self._alpha, settings)
        if settings["adaptive"]:
            tau = self._peak.update(secant, self._alpha, count)
            tau *= self._caution.factor(self._momentum.horizon(settings["momentum"]), count)
            tau = max(tau, progress.tau_floor)
        else:
            tau = self._subsets.mean_tau()
        progress.tau = max(tau, progress.retreat_tau)
        return self._subsets.metric(progress.tau, settings["sr1"])

    def _is_sound(self, x: Tensor, gradient: Tensor, iterate: Tensor) -> bool:
        """Judge the step from ``x`` to ``iterate``, and restart or damp the run if need be."""
        momentum, progress, adaptive = self._momentum, self._progress, self._settings["adaptive"]
        assert momentum.iterate is not None
        pull, velocity = x - iterate, iterate - momentum.iterate
        # Per unit of lr, so that a scheduler's changes do not look like the run's own.
        residual = progress.tau * norm(pull) / max(block.lr for block in self._blocks)
        if self.converged and progress.upset(residual, x):
            self._start_at(x)
        if adaptive and progress.blew_up(x, gradient, pull, residual):
            return False
        momentum.restart_if_uphill(pull, velocity, self.n_subsets)
        calmed = self._caution.record(residual, self.n_subsets)
        damped = progress.record(x, iterate, velocity, residual, self.n_subsets)
        if adaptive and (calmed or damped):
            momentum.restart()
        if adaptive and damped:
            self._prox.work_harder()
            self._convergence.allowance *= math.sqrt(2)
        return True

    def _count_step(self, x: Tensor, gradient: Tensor, secant: Secant | None, tau: float) -> None:
        lr = min(block.lr for block in self._blocks if not block.held)
        self._convergence.record(x, gradient, secant, lr, tau, self.n_subsets)

    def _start_at(self, x: Tensor) -> None:
        start = project(self._blocks, x.clone())
        self._progress.reset(start)
        self._convergence.allowance = 1.0
        self._go_to(start)

    def _retreat(self, tau: float) -> Tensor:
        progress = self._progress
        assert progress.refuge is not None
        self._peak.raise_to(tau)
        # The floor lies above the τ that failed, or the failure would repeat.
        progress.tau, progress.tau_floor = tau, tau / math.sqrt(_RETREAT)
        if not self._settings["adaptive"]:
            progress.retreat_tau = tau
        progress.begin(progress.refuge, progress.refuge)
        self._go_to(progress.refuge)
        return progress.refuge

    def _go_to(self, point: Tensor) -> None:
        self._momentum.restart(point)
        self._visits.forget()
        self._offsets.forget()
        self._convergence.begin(point)

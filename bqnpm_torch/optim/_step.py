"""The step of :class:`BQNPM`, whose docstring gives the algorithm."""

import math

from torch import Tensor

from bqnpm_torch.optim._blocks import project
from bqnpm_torch.optim._control import DAMPING, Caution, Progress
from bqnpm_torch.optim._convergence import USUAL_TOL, Convergence
from bqnpm_torch.optim._curvature import SubsetCurvature
from bqnpm_torch.optim._denoising import most_momentum
from bqnpm_torch.optim._hessian import Operator
from bqnpm_torch.optim._proximal import Metric, Stepped
from bqnpm_torch.optim._scaled import ScaledOptimizer
from bqnpm_torch.optim._solved import Splitting
from bqnpm_torch.optim._sr1 import Secant, Stretch
from bqnpm_torch.optim._state import Part
from bqnpm_torch.optim._unexplained import Unexplained
from bqnpm_torch.optim._variance import Offsets
from bqnpm_torch.optim._vectors import compare

# How many times shorter the steps are after a blow-up.
RETREAT = 4.0
# Quadratics are minimised closely, so a sound run's residual leaps this much more at a new subset.
_LENIENCE = 4.0
# The prox gets more dual steps while its gap is above this share of the step's energy ½τ‖Δx‖².
_LAG = 0.1
# Later the momentum has found the same directions, and a rank-1 term adds only the subsets' noise.
_STRETCHED_PASSES = 3


class QuasiNewtonStep(ScaledOptimizer):
    _subsets = Part(SubsetCurvature)
    _offsets = Part(Offsets)
    _caution = Part(Caution)
    _progress = Part(Progress)
    _convergence = Part(Convergence)
    _unexplained = Part(Unexplained)
    _splitting = Part(Splitting)

    @property
    def converged(self) -> bool:
        """Whether :attr:`movement` is within ``tol``. A ``tol`` of zero is never met."""
        tol = self._settings["tol"]
        return self._convergence.movement <= (USUAL_TOL if tol is None else tol) > 0

    @property
    def _most_momentum(self) -> float:
        return min(self._settings["momentum"], most_momentum(self._blocks, self._progress.dampings))

    def _method(self) -> str:
        return "BQNPM"

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        if self._momentum.iterate is None:
            self._start_at(x)
        if (block := self._denoising.unmeasured(self._blocks)) is not None:
            return self._denoising.measure(subset, x, gradient, self._visits, self.n_subsets, block)
        model = self._model()
        if model is None and self._quadratics.visits:
            self._drop_model(x)
        if model is not None and self._alpha is not None:
            return self._descend(model, subset, x, gradient)
        secant = self._visit(subset, x, gradient)
        if self._alpha is None and model is not None and secant is not None and not secant.mm:
            self._probe.alpha, secant = self._quadratics.alpha(model, x), None
        if self._alpha is None:
            if (probed := self._measure_alpha(x, gradient, secant)) is not None:
                return probed
            if model is not None and secant is not None:
                self._quadratics.calibrate(model, subset, secant)
                if model.solves and not self._quadratics.dropped:
                    # The probe's prox has blurred the start, so its first gradient is kept instead.
                    x, gradient = x - secant.step, gradient - secant.gradient_change
                    self._momentum.restart(x)
            secant = None
        if model is not None and not self._quadratics.dropped:
            self._visits.visited[subset] = False  # It has been noted just now.
            return self._descend(model, subset, x, gradient)
        if not (self._is_papers or self.converged):
            gradient, secant = self._tame(subset, gradient, secant)
        elif secant is not None and self._is_news(secant, x):
            self._start_at(x)  # A spike or another problem: the next gradient will tell.
            return x
        metric = self._metric(subset, secant, gradient)
        settings, blocks, weights = self._settings, self._blocks, self._weights
        own = gradient  # A correction that has gone wrong would pass for the way downhill.
        if settings["variance_reduction"]:
            gradient = self._offsets.correct(subset, gradient, self._visits)
        if metric.factors is None and settings["adaptive"]:
            iterate, stepped = self._prox.budgeted(
                x, gradient, metric.tau, blocks, settings, weights
            )
        else:
            iterate, stepped = self._proximal_step(x, gradient, metric), Stepped({})
        dampings = self._progress.dampings
        further = self._judge(x, own, iterate, stepped, secant)
        if further is None or (self._progress.dampings > dampings and not self.converged):
            self._suspect(own, secant)
            self._denoising.count_trouble(blocks)
        if further is None:
            ahead = iterate = self._retreat(RETREAT * metric.tau)
        else:
            ahead = self._momentum.extrapolate(iterate, blocks, self._most_momentum, further)
        self._count_step(iterate, gradient, secant, metric.tau)
        return ahead

    def _is_news(self, secant: Secant, x: Tensor) -> bool:
        """Whether the gradient of a settled run has changed by far more than its step explains."""
        if self._is_papers or not self._spikes.is_wild(secant, self._peak.peak):
            return False
        return self._progress.upset(math.sqrt(secant.mm), x, self._weights)

    def _stretch(self, secant: Secant | None) -> Stretch | None:
        """Return this subset's rank-1 term, where it is safe."""
        if secant is None or self._settings["sr1"] != "bounding" or self._is_papers:
            return None
        if self.passes >= _STRETCHED_PASSES:
            return None
        # A single subset's pair spans one step: it repeats the momentum, or is the batches' noise.
        # And while a damping holds the steps back, none may grow.
        if self.n_subsets == 1 or self._progress.tau_floor > self._peak.peak:
            return None
        # It mixes the entries, so all must step alike, and a caller's projection would be wrong.
        alike = self._images.moving == 1 and self._untouched
        return Stretch.of(secant, self._peak.peak) if alike else None

    def _descend(self, model: Operator, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        """Step on the subsets' quadratics, or give them up."""
        quadratics, progress = self._quadratics, self._progress
        assert progress.refuge is not None
        offset, error = quadratics.foresee(model, subset, x, gradient)
        secant = self._visits.record(subset, x, gradient, self.n_subsets, self._is_papers, error)
        if not quadratics.visit(model, subset, self._visits, secant, offset):
            return self._drop_model(x)
        if self._settings["sr1"] == "bounding":
            self._unexplained.update(subset, x, secant, error, quadratics.largest, model.solves)
        else:
            self._unexplained.forget()
        if not model.solves:
            descent = quadratics.descend(
                model, self._unexplained, x, self._momentum, self._prox, self._settings
            )
            tau, inner_steps = quadratics.tau, quadratics.inner_steps(model)
        elif all(quadratics.weights):
            descent = self._splitting.descend(
                model, quadratics, self._unexplained, x, self._prox, self._settings
            )
            self._momentum.restart(descent.iterate)
            tau, inner_steps = self._splitting.shift, self._splitting.inner_steps(model)
        else:
            return project(self._blocks, x.clone())
        iterate, ahead, first, residual, path = descent
        # Under the τ of before, as new data pass for a vast curvature along the last short step.
        if self.converged and progress.upset(residual, x):
            self._start_at(x)
            return x
        progress.tau = tau
        if not math.isfinite(residual) or progress.blew_up(x, gradient, first, residual, _LENIENCE):
            return self._drop_model(progress.refuge)
        unsteady = progress.record(x, iterate, path, residual, self.n_subsets)
        if unsteady and not progress.is_rounding(residual, x):
            # A model that has led to the minimiser is good enough, and a new start would leave it.
            if not quadratics.damp() and not self.converged:
                return self._drop_model(iterate)
            self._damp()
        self._count_step(iterate, gradient, secant, tau, inner_steps)
        return ahead

    def _drop_model(self, point: Tensor) -> Tensor:
        self._quadratics.drop()
        self._caution.bold = self.passes < 1
        self._start_at(point)
        return point

    def _measure_alpha(self, x: Tensor, gradient: Tensor, secant: Secant | None) -> Tensor | None:
        """Return the next point, or nothing once ``α`` is known and the run can go on from here."""
        probe = self._probe
        self._observe(secant, x, gradient)
        if probe.alpha is not None:
            return self._retreat(0.0) if probe.alpha > probe.tau else None  # It went too far.
        if any(block.pull for block in self._blocks):
            tau = probe.metric(x, gradient, self._blocks, self._weights).tau
            problem = self._blocks, self._settings, self._weights
            iterate = self._prox.budgeted(x, gradient, tau, *problem)[0]
        else:
            iterate = self._proximal_step(x, gradient, None)
        self._momentum.iterate = iterate
        self._count_step(iterate, gradient, secant, probe.tau)
        return iterate

    def _metric(self, subset: int, secant: Secant | None, gradient: Tensor) -> Metric:
        settings, count, progress = self._settings, self.n_subsets, self._progress
        assert self._alpha is not None
        if self._is_papers:
            whitened = secant and secant.whitened(self._weights)
            self._subsets.update(subset, whitened, self._alpha, settings)
        if settings["adaptive"]:
            tau = self._follow_peak(secant, gradient)
            tau *= self._caution.factor(self._momentum.horizon(self._most_momentum), count)
            tau = max(tau, progress.tau_floor)
        else:
            tau = self._subsets.mean_tau()
        progress.tau = max(tau, progress.retreat_tau)
        return self._subsets.metric(progress.tau, settings["sr1"], self._weights)

    def _judge(
        self, x: Tensor, gradient: Tensor, iterate: Tensor, prox: Stepped, secant: Secant | None
    ) -> list[tuple[float, Tensor]] | None:
        """Judge the step from ``x`` to ``iterate``, and restart or damp the run if need be.

        Returns what the rank-1 term adds to the step, or ``None`` if it blew up.
        """
        momentum, progress, adaptive = self._momentum, self._progress, self._settings["adaptive"]
        assert momentum.iterate is not None
        stretch = self._stretch(secant)
        pair, weights = stretch.secant[:2] if stretch else (), self._weights
        values = compare(
            (x, iterate), (iterate, momentum.iterate), pair, prox.certificates(), weights
        )
        (force, slope, path, *along), gaps = values[: 3 + len(pair)], values[3 + len(pair) :]
        # Per unit of lr, so that a scheduler's changes do not look like the run's own.
        stiffness = progress.tau / max(block.lr for block in self._blocks)
        residual = stiffness * math.sqrt(force)
        if self.converged and progress.upset(residual, x, weights):
            self._start_at(x)
        self._setback.see_gradient(gradient, secant, residual, self.n_subsets)
        if adaptive and progress.blew_up(x, gradient, iterate, residual, weights=weights):
            return None
        if self._prox.account(prox, gaps, _LAG * stiffness * path / 2, self._settings):
            momentum.brake(1)
        if slope > 0:  # The gradient restart of O'Donoghue and Candès (2015).
            momentum.restart()
        calmed = self._caution.record(residual, self.n_subsets)
        damped = progress.record(x, iterate, path, residual, self.n_subsets, weights)
        if adaptive and calmed:
            momentum.restart()
        if adaptive and damped:
            self._damp()
        return stretch.terms(*along) if stretch else []

    def _damp(self) -> None:
        self._momentum.restart()
        self._convergence.allowance *= math.sqrt(DAMPING)

    def _count_step(
        self, x: Tensor, gradient: Tensor, secant: Secant | None, tau: float, inner_steps: int = 1
    ) -> None:
        lr = min(block.lr for block in self._blocks if not block.held)
        if self._convergence.record(secant, lr, tau, self.n_subsets, inner_steps):
            self._convergence.end_pass(x, gradient, tau / inner_steps, self._images, self._weights)

    def _start_at(self, x: Tensor) -> None:
        if self._momentum.iterate is not None:
            self._setback.forget()
        start = project(self._blocks, x.clone())
        self._progress.reset(start)
        self._convergence.allowance = 1.0
        self._go_to(start)

    def _retreat(self, tau: float) -> Tensor:
        progress = self._progress
        assert progress.refuge is not None
        self._peak.raise_to(tau)
        self._scales.pooled = None
        # The floor lies above the τ that failed, or the failure would repeat.
        progress.tau, progress.tau_floor = tau, tau / math.sqrt(RETREAT)
        if not self._settings["adaptive"]:
            progress.retreat_tau = tau
        progress.begin(progress.refuge, progress.refuge)
        if any(block.pull for block in self._blocks):  # A denoiser's first step is a leap.
            self._prox.duals, progress.healthy_residual = {}, 0.0
        self._go_to(progress.refuge)
        return progress.refuge

    def _go_to(self, point: Tensor) -> None:
        self._momentum.restart(point)
        self._visits.forget()
        self._offsets.forget()
        self._spikes.forget()
        self._quadratics.forget()
        self._unexplained.forget()
        self._splitting.pull = None
        self._convergence.begin(point)

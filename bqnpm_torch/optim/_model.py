"""The sum of the subsets' quadratic models, where the problem knows their curvature."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._blocks import blank_table, dots, norm
from bqnpm_torch.optim._curvature import Visits
from bqnpm_torch.optim._hessian import Operator
from bqnpm_torch.optim._momentum import Momentum
from bqnpm_torch.optim._proximal import ProximalStep, Stepped, thrifty
from bqnpm_torch.optim._sr1 import Secant
from bqnpm_torch.optim._unexplained import Unexplained
from bqnpm_torch.prox._tensors import filled

# The model's curvature is taken at this share: too much slows a run more than too little.
_SHARE = 0.8
# The first pass takes a share of that again: it gains by overshooting, which would slow the end.
_FIRST_SHARE = 0.75
# The probe sees one direction of one subset, so it corrects only a scale that is off by more.
_WRONG_SCALE = 3.0
# Steps on the quadratics per pass, and the most between two gradients.
_STEPS_PER_PASS, _MOST_STEPS = 256, 24
# The power iteration for their length is taken up again whenever the count of gradients has grown
# by a factor, and its result gets a margin.
_GROWTH, _MARGIN = 1.3, 1.1
# The ridge at the start and at the first damping, as a share of the largest curvature.
_RIDGE = 0.2
# From a subset's second visit, a ridge is due where the true curvature along the step is this many
# times the model's. It grows to that share of what the model missed.
_TRUSTED, _RIDGE_OF_MISSED = 1.5, 0.5
# The prox's gap may be this many times the energy ½τ‖Δx‖² of a step, as many steps follow it.
_LAG = 2.0
# For the same reason it takes this share of the most dual steps.
_DUAL_SHARE = 0.5
# A model is dropped once its errors, over so many visits at least, are this many times the changes
# in the gradients that it was to predict; or at a damping after so many.
_FEWEST_VISITS, _POOR, _MOST_DAMPINGS = 10, 3.0, 2
# A solve gains so much at first that its errors are borne for so many passes.
_PATIENT_PASSES = 10


class Descent(NamedTuple):
    """Where the steps on the quadratics ended; the first's end and residual; their length²."""

    iterate: Tensor
    ahead: Tensor
    first: Tensor
    residual: float
    path: float


@dataclass(eq=False)
class Quadratics:
    """Keeps ``g_s + (σH_s + ρI)(x − x_s)``, each subset's gradient as its last visit predicts it.

    Their weighted mean estimates the full gradient anywhere, for one product with the model, and
    is exact once every ``x_s`` is ``x``. This is MISO (Mairal 2015) with ``H_s`` in place of a
    multiple of the identity. The first pass starts far from the solution, so each of its visits
    weighs as much as its number. The ridge ``ρ`` stands for the curvature that the model lacks.
    ``S + 3`` vectors.
    """

    dropped: bool = False
    #: ``σ``, after the first pass.
    scale: float = field(default_factory=lambda: _SHARE)
    ridge: float = 0.0
    dampings: int = 0
    visits: int = 0
    first_force: float = 0.0
    weights: list[int] = field(default_factory=list)
    #: Each ``σH_s x_s − g_s``; their weighted sum, and that of the ``x_s``.
    offsets: Tensor | None = None
    total: Tensor | None = None
    centre: Tensor | None = None
    #: The top eigenvector and eigenvalue of the weighted mean of the ``H_s``.
    top: Tensor | None = None
    largest: float = 0.0
    top_due: float = 0.0
    #: Fading sums of ``ss, sm, mm, se, ee``, for the error ``e = m − σH_s s``.
    evidence: list[float] = field(default_factory=lambda: [0.0] * 5)
    #: Whether the model offers a solve. Its subsets then all weigh the same from the start.
    solved: bool = False

    @property
    def sigma(self) -> float:
        if self.solved:  # An exact step gains nothing by overshooting.
            return self.scale / _SHARE
        return self.scale * (_FIRST_SHARE if self.visits < max(1, len(self.weights)) else 1)

    @property
    def patient(self) -> bool:
        early = self.visits < _PATIENT_PASSES * len(self.weights)
        return self.solved and early and not self.dampings

    @property
    def tau(self) -> float:
        return _MARGIN * self.sigma * self.largest + self.ridge

    def inner_steps(self, model: Operator) -> int:
        return min(max(1, round(_effort(model) * _STEPS_PER_PASS / len(self.weights))), _MOST_STEPS)

    def alpha(self, model: Operator, x: Tensor) -> float | None:
        """Return the model's largest curvature, for a probe that has met an empty subset."""
        largest = model.top(x, [1] * model.n_subsets)[1]
        return largest if 0 < largest < math.inf else None

    def calibrate(self, model: Operator, subset: int, secant: Secant) -> None:
        """Compare the model with the probe's pair."""
        (modelled,) = dots((secant.step, model.of_subset(secant.step, subset)))
        ratio = secant.sm / modelled if modelled > 0 else 0.0
        if not 0 < ratio < math.inf:
            self.drop()
        elif not 1 / _WRONG_SCALE <= ratio <= _WRONG_SCALE:
            self.scale = ratio

    def foresee(
        self, model: Operator, subset: int, x: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Return the subset's new offset and, if it has a quadratic, that one's error at ``x``."""
        if self.solved != model.solves:
            self.forget()
            self.solved = model.solves
        offset = model.of_subset(x, subset).mul_(self.sigma).sub_(gradient)
        if self.offsets is None or not self.weights[subset]:
            return offset, None
        return offset, self.offsets[subset] - offset

    def visit(
        self, model: Operator, subset: int, visits: Visits, secant: Secant | None, offset: Tensor
    ) -> bool:
        """Replace one subset's quadratic, and return whether the model is fit to go on with."""
        assert visits.points is not None and visits.gradients is not None
        count, x, gradient = model.n_subsets, visits.points[subset], visits.gradients[subset]
        if self.offsets is None or self.total is None or self.centre is None:
            self.offsets, self.weights = blank_table(count, x), [0] * count
            self.total, self.centre = torch.zeros_like(x), torch.zeros_like(x)
        self.visits += 1
        old, before = self.offsets[subset], self.weights[subset]
        weight = self.weights[subset] = 1 if self.solved else min(self.visits, count)
        self.total.add_(offset, alpha=weight).sub_(old, alpha=before)
        self.centre.add_(x, alpha=weight - before)
        if before and secant is not None:
            self.centre.add_(secant.step, alpha=before)
            kept = 1 - 2 / max(count, 4)
            new = secant.ss, secant.sm, secant.mm, secant.se, secant.ee
            self.evidence = [kept * a + b for a, b in zip(self.evidence, new, strict=True)]
        old.copy_(offset)
        if self.visits == count and not self.solved:  # σ changes.
            self.offsets.add_(visits.gradients).div_(_FIRST_SHARE).sub_(visits.gradients)
            self.total = filled(self.weights, x) @ self.offsets
        if self.visits >= self.top_due and not (self.solved and self.largest):
            self._iterate_top(model, gradient)
        self.ridge = self._ridge(gradient)
        fit = 0 < self.largest < math.inf
        if self.visits % (count * math.ceil(_FEWEST_VISITS / count)) == 0:
            weights = filled(self.weights, x)  # Running sums drift by rounding.
            self.total, self.centre = weights @ self.offsets, weights @ visits.points
            rounding = count * (10 * torch.finfo(x.dtype).eps * norm(offset)) ** 2
            sound = self.evidence[4] <= _POOR**2 * (self.evidence[2] + rounding)
            fit = fit and (sound or self.patient)
        return fit

    def descend(
        self,
        model: Operator,
        terms: Unexplained,
        x: Tensor,
        momentum: Momentum,
        prox: ProximalStep,
        settings: dict,
    ) -> Descent:
        """Take FISTA's steps on the quadratics and the prior, with the momentum of those before."""
        assert self.total is not None and self.centre is not None and momentum.iterate is not None
        block, ahead, before = model.block, x, momentum.iterate
        stepped = Stepped({}, self.inner_steps(model))
        settings = thrifty(settings, _DUAL_SHARE * _effort(model))
        length = block.lr / max(self.tau + terms.largest(self.weights), block.lr * block.pull)
        warm = prox.warm_prox(x, 1 / length, block, stepped)
        v, rate = warm.vector, length / sum(self.weights)
        fixed = torch.add(self.total, self.centre, alpha=self.ridge).mul_(rate)
        for step in range(stepped.calls):
            point, previous = ahead, momentum.iterate
            product = model.shaped(point, self.weights)
            torch.add(block.of(fixed), product, alpha=-rate * self.sigma, out=block.of(v))
            v.add_(point, alpha=1 - length * self.ridge)
            terms.step(v, point, self.weights, length)
            iterate = warm.advance(prox.budget(settings), step == stepped.calls - 1)
            if step == 0:
                first = iterate
            ahead = momentum.extrapolate(iterate, [block], settings["momentum"])
        prox.keep_duals(stepped)
        velocity, pull, stride = iterate - previous, x - first, iterate - before
        pairs = (point - iterate, velocity), (velocity, velocity), (pull, pull), (stride, stride)
        uphill, speed, force, path, *gaps = dots(*pairs, also=stepped.certificates())
        if prox.account(stepped, gaps, _LAG * speed / length / 2, settings):
            momentum.brake(self.inner_steps(model))
        if uphill > 0:
            momentum.restart()
        return Descent(
            iterate, ahead if uphill <= 0 else iterate, first, math.sqrt(force) / length, path
        )

    def damp(self) -> bool:
        """Raise the ridge for good, and return whether the model is fit to go on with."""
        self.dampings += 1
        return self.dampings <= _MOST_DAMPINGS

    def forget(self) -> None:
        vars(self).update(vars(Quadratics(self.dropped, self.scale)))

    def drop(self) -> None:
        self.forget()
        self.dropped = True

    def _ridge(self, gradient: Tensor) -> float:
        """Levenberg and Marquardt's rule in the first pass, and after it the secant pairs'."""
        (ss, sm, _, se, ee), count = self.evidence, len(self.weights)
        share: float = 0 if self.solved else self.dampings
        if self.visits <= count and not self.solved:
            force = norm(gradient)
            self.first_force = self.first_force or force
            share += (force / (self.first_force or 1)) ** 2 * (1 - (self.visits - 1) / count)
        ridge = _RIDGE * share * self.sigma * self.largest
        if ss > 0 and sm > 0:
            untrusted = min(1, 1 - _TRUSTED * (sm - se) / sm)
            ridge = max(ridge, _RIDGE_OF_MISSED * untrusted * math.sqrt(ee / ss))
        return ridge

    def _iterate_top(self, model: Operator, gradient: Tensor) -> None:
        if self.top is None:
            self.top, self.largest = model.top(gradient, self.weights)
            if not self.largest:  # The subsets so far are empty.
                self.top, self.largest = model.top(gradient, [1] * model.n_subsets)
            elif model.top(self.top, [2 * w for w in self.weights])[1] < 0.75 * self.largest:
                # The run would settle, and not at the minimiser.
                raise InputError("hessian(v, weights) must be Σ weights[s] · H_s v, undivided")
        else:
            self.top, self.largest = model.top(self.top, self.weights)
        self.top_due = _GROWTH * self.visits


def _effort(model: Operator) -> float:
    return (model.hessian.steps_per_pass or _STEPS_PER_PASS) / _STEPS_PER_PASS

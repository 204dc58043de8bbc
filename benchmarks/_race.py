"""One start, one clock and one judge for every method on a problem."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from _configs import config
from torch import Tensor

from bqnpm_torch import BQNPM
from bqnpm_torch.cli._config import reconstruct_options
from bqnpm_torch.recon import Misfit, ModelSettings, Problem, snr_db
from bqnpm_torch.recon._curvature import born_hessian
from bqnpm_torch.run._memory import default_subsets

# Four times an empty volume's.
DIVERGED_LOSS = 2.0


class Point(NamedTuple):
    """An iterate, and what it took to get there."""

    x: Tensor
    seconds: float
    view_gradients: int
    snr_db: float


@dataclass(frozen=True)
class Method:
    """An optimizer and a model, as the command line would make them from ``overrides``."""

    overrides: tuple[str, ...] = ()

    def but(self, *overrides: str) -> "Method":
        return Method(self.overrides + overrides)

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        return reconstruct_options(config(*self.overrides))


class Race:
    """Runs methods on the first stage of a problem.

    Args:
        judge: The model that gives every cost, off the clock.
        shared: Overrides for all methods.
    """

    def __init__(self, problem: Problem, judge: ModelSettings, shared: Sequence[str] = ()) -> None:
        self.stage, self.subsets = (
            problem.stages[0](None, {}),
            default_subsets(problem.grid.shape, problem.n_views),
        )
        self.acquisition, self.shared = self.stage.misfit.model.acquisition, tuple(shared)
        self._misfit = functools.cache(self._make_misfit)
        self._judge = self._make_misfit(judge)

    def run(self, method: Method, done: Callable[[Point], bool] = lambda _: False) -> list[Point]:
        """Return the iterates until the method stops by itself, diverges, or is ``done``."""
        options, stage = method.but(*self.shared).options, self.stage
        misfit, views = self._misfit(options["model"]), self.acquisition.n_views
        count = options["n_subsets"] or self.subsets
        x = stage.start.clone().requires_grad_()
        self.optimizer = optimizer = options["optimizer"](
            [x], n_subsets=count, prior=stage.prior, constraint=stage.constraint
        )
        if isinstance(optimizer, BQNPM):
            optimizer.hessian = born_hessian(misfit)  # A new one, so that it pays for its tables.
        points = [self.point(stage.start, 0.0, 0)]
        seconds, gradients, failures = 0.0, 0, misfit.model.work.unconverged_solves
        for _ in range(options["max_iterations"] or int(options["max_passes"] * count)):
            start = time.perf_counter()
            optimizer.zero_grad()
            options["model"].set_tolerance(misfit.model, gradients / views)
            subset = range(optimizer.subset, views, count)
            loss = misfit.backward(x, subset, count / views)
            if not loss < DIVERGED_LOSS or misfit.model.work.unconverged_solves > failures:
                break
            optimizer.step()
            seconds, gradients = seconds + time.perf_counter() - start, gradients + len(subset)
            points.append(self.point(optimizer.estimate()[0], seconds, gradients))
            if done(points[-1]) or getattr(optimizer, "converged", False):
                break
        return points

    def cost(self, point: Point) -> float:
        assert self.stage.prior is not None
        return float(self._judge.per_view(point.x).mean() + self.stage.prior(point.x))

    def first_below(self, points: list[Point], cost: float, probes: int = 3) -> Point | None:
        """Find the first iterate below ``cost``: by a few evenly spread probes, then bisection."""
        low = -1
        for high in (len(points) * (k + 1) // probes - 1 for k in range(probes)):
            if high > low and self.cost(points[high]) <= cost:
                while high - low > max(1, high // 16):
                    middle = (low + high) // 2
                    low, high = (
                        (low, middle) if self.cost(points[middle]) <= cost else (middle, high)
                    )
                return points[high]
            low = high
        return None

    def point(self, x: Tensor, seconds: float, view_gradients: int) -> Point:
        """Return an iterate with its SNR, if the truth is known."""
        truth, index = self.stage.truth, self.acquisition.refractive_index(x)
        return Point(
            x, seconds, view_gradients, math.nan if truth is None else snr_db(index, truth)
        )

    def _make_misfit(self, model: ModelSettings) -> Misfit:
        if self.stage.truth is None:  # Antennas, which always solve on the volume's own grid.
            model = dataclasses.replace(model, samples_per_wavelength=None)
        model = dataclasses.replace(model, max_iter=100)  # Only a diverged run needs more.
        source = self.stage.misfit
        misfit = Misfit(model.build(self.acquisition), source.data, source.mask)
        with torch.no_grad():
            misfit.per_view(self.stage.start, [0])  # Nobody pays for a first call's allocations.
        return misfit

"""What is measured of a stage while it runs."""

import math

import torch
from torch import Tensor

from bqnpm_torch.recon._objective import Objective
from bqnpm_torch.recon.problem import Stage
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._monitor import Monitor
from bqnpm_torch.run._quality import contrast_error, snr_db


class Watch:
    """Records the full cost, which takes a solve of every view, and glances, which take none.

    A glance has the SNR, and the running cost: that from each subset's latest loss.
    """

    def __init__(self, stage: Stage, objective: Objective, state: RunState, monitor: Monitor):
        self._stage, self._objective, self._state, self._monitor = stage, objective, state, monitor
        self._truth = None if stage.truth is None else stage.truth.to(stage.start.real)
        self._recorded: tuple[int, Tensor, Tensor] | None = None
        self.subset_losses: dict[int, float] = {}

    def glance(self, x: Tensor, iteration: int, keep: bool) -> None:
        with self._monitor.timed():
            self._monitor.note(iteration, self._cheap_values(x), keep)

    def record(self, x: Tensor, iteration: int) -> Tensor:
        """Add the full cost to the history, and return the loss of every view."""
        last = self._recorded
        if last is not None and last[0] == iteration and torch.equal(last[1], x):
            return last[2]
        with self._monitor.timed():
            losses = self._objective.per_view(x)
            cost = float(losses[self._stage._fitted].mean()) + self._objective.penalty(x)
            values = {"cost": cost}
            self._monitor.note(iteration, values | self._cheap_values(x) | self._state.diagnostics)
            self._monitor.show(iteration, x.real)
        self._recorded = iteration, x, losses
        return losses

    def before_step(self, x: Tensor, with_gradient: bool) -> None:
        """Begin one step's diagnostics; ``x`` holds the subset's gradient."""
        self._state.diagnostics.pop("gradient_error", None)
        if with_gradient:
            with self._monitor.timed(), torch.enable_grad():
                self._state.diagnostics["gradient_error"] = self._objective.gradient_error(x)

    def after_step(self, change: Tensor) -> None:
        values, scale = self._state.diagnostics, float(self._stage.start.norm()) or 1.0
        step = values["relative_step"] = (float(change.norm()) / scale) ** 2
        values["smallest_relative_step"] = min(step, values.get("smallest_relative_step", step))

    def _cheap_values(self, x: Tensor) -> dict[str, float]:
        values = {}
        if losses := self.subset_losses.values():
            values["running_cost"] = math.fsum(losses) / len(losses) + self._objective.penalty(x)
        if self._truth is not None:
            acquisition = self._stage.misfit.acquisition
            index = acquisition.refractive_index(x)
            values["snr_db"] = snr_db(index, self._truth)
            values["contrast_error"] = contrast_error(index, self._truth, acquisition.medium_index)
        return values

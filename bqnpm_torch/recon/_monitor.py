"""The progress bar, TensorBoard and the history, on a clock of their own."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from bqnpm_torch.recon._checkpoint import RunState
from bqnpm_torch.recon._folder import write_history
from bqnpm_torch.recon._objective import Objective
from bqnpm_torch.recon.pictures import central_slices
from bqnpm_torch.recon.problem import Stage
from bqnpm_torch.recon.quality import contrast_error, snr_db

# Shares of the run's own time: for all monitoring, and for the cheap glances within it.
_BUDGET, _GLANCE_BUDGET = 0.22, 0.03


class Monitor:
    """Records the full cost as often as its budget allows, and glances at the run in between.

    The full cost takes a forward solve of every view, about half a pass of the optimizer. A
    glance takes none: it has the SNR, and the cost from each subset's latest loss.
    """

    def __init__(self, state: RunState, folder: Path | None, progress: bool) -> None:
        self._state, self._folder = state, folder
        self._slowest_record = self._glance_seconds = 0.0
        self._bar = tqdm(unit="step", disable=not progress, dynamic_ncols=True, mininterval=0.5)
        self._writer = None
        if folder is not None:
            from torch.utils.tensorboard import SummaryWriter  # It takes a second to import.

            self._writer = SummaryWriter(str(folder), flush_secs=2)

    def begin(self, stage: Stage, objective: Objective, title: str, steps: int, done: int) -> None:
        self._stage, self._objective = stage, objective
        self._truth = None if stage.truth is None else stage.truth.to(stage.start)
        self._recorded: tuple[Tensor, Tensor] | None = None
        self._losses: dict[int, float] = {}
        self._bar.set_description(title, refresh=False)
        self._bar.reset(steps)
        self._bar.update(done)

    def due(self) -> bool:
        """Whether a record fits the budget, with room left for the one at the end."""
        planned = self._state.monitor_seconds + 2 * self._slowest_record
        return planned <= _BUDGET * self._state.seconds

    def advance(self, subset: int, loss: float, iterations: int) -> bool:
        """Note one step, and return whether a glance fits the budget."""
        self._losses[subset] = loss
        self._bar.update(iterations)
        return self._glance_seconds <= _GLANCE_BUDGET * self._state.seconds

    def before_step(self, x: Tensor, iterate: Tensor, with_gradient: bool) -> None:
        """Begin one step's diagnostics; ``x`` holds the subset's gradient."""
        self._iterate = iterate
        self._state.diagnostics.pop("gradient_error", None)
        if with_gradient:
            with self._timed(), torch.enable_grad():
                self._state.diagnostics["gradient_error"] = self._objective.gradient_error(x)

    def after_step(self, iterate: Tensor) -> None:
        values = self._state.diagnostics
        scale = float(self._stage.start.square().sum()) or 1.0
        step = values["relative_step"] = float((iterate - self._iterate).square().sum()) / scale
        values["smallest_relative_step"] = min(step, values.get("smallest_relative_step", step))

    def glance(self, x: Tensor, iteration: int) -> None:
        before = self._state.monitor_seconds
        with self._timed():
            misfit = math.fsum(self._losses.values()) / len(self._losses)
            values = {"running_cost": misfit + self._objective.penalty(x)} | self._quality(x)
            self._show(values, iteration)
        self._glance_seconds += self._state.monitor_seconds - before

    def record(self, x: Tensor, iteration: int) -> Tensor:
        """Add a row to the history, and return the loss of every view."""
        state, before = self._state, self._state.monitor_seconds
        if (
            self._recorded is not None
            and torch.equal(self._recorded[0], x)
            and state.history[-1]["iteration"] == iteration
        ):
            return self._recorded[1]
        with self._timed():
            losses = self._objective.per_view(x)
            values = {"cost": float(losses.mean()) + self._objective.penalty(x)} | self._quality(x)
            values |= state.diagnostics
            if state.history and state.history[-1]["iteration"] == iteration:
                state.history.pop()
            counts = {"view_gradients": state.work.get("view_gradients", 0), "stage": state.stage}
            state.history.append(
                {"iteration": iteration, "seconds": state.seconds} | counts | values
            )
            self._show(values, iteration)
            if self._writer is not None and self._folder is not None:
                self._writer.add_image("slices", _strip(x), iteration, dataformats="HW")
                write_history(self._folder, state.history)
        self._slowest_record = max(self._slowest_record, state.monitor_seconds - before)
        self._recorded = x, losses
        return losses

    def close(self) -> None:
        self._bar.close()
        if self._writer is not None:
            self._writer.close()

    def _quality(self, x: Tensor) -> dict[str, float]:
        if self._truth is None:
            return {}
        acquisition = self._stage.misfit.model.acquisition
        index = acquisition.refractive_index(x)
        error = contrast_error(index, self._truth, acquisition.medium_index)
        return {"snr_db": snr_db(index, self._truth), "contrast_error": error}

    def _show(self, values: dict[str, float], iteration: int) -> None:
        self._bar.set_postfix({k: f"{v:.4g}" for k, v in values.items()}, refresh=False)
        if self._writer is not None:
            # TensorBoard's steps are whole numbers.
            milliseconds = round(1000 * self._state.seconds)
            for name, value in values.items():
                self._writer.add_scalar(f"{name}/by_iteration", value, iteration)
                self._writer.add_scalar(f"{name}/by_milliseconds", value, milliseconds)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        with torch.no_grad():
            yield
        self._state.monitor_seconds += time.perf_counter() - start


def _strip(x: Tensor) -> np.ndarray:
    """Return the central slices side by side, scaled to the unit interval."""
    planes = list(central_slices(x.cpu().numpy()).values())
    height = max(len(plane) for plane in planes)
    strip = np.hstack([np.pad(p[::-1], ((0, height - len(p)), (0, 1))) for p in planes])
    return (strip - strip.min()) / (np.ptp(strip) or 1)

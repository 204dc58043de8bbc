"""Running an optimizer on a problem."""

import logging
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.optim import BQNPM
from bqnpm_torch.recon._checkpoint import RunState, fingerprint
from bqnpm_torch.recon._folder import check_folder, prepare_folder, write_products
from bqnpm_torch.recon._memory import check_memory, default_subsets
from bqnpm_torch.recon._monitor import Monitor
from bqnpm_torch.recon._objective import Objective
from bqnpm_torch.recon._ranks import Ranks
from bqnpm_torch.recon._signals import StopRequest
from bqnpm_torch.recon.options import RunOptions, Step
from bqnpm_torch.recon.problem import Problem
from bqnpm_torch.recon.result import Result

_log = logging.getLogger(__name__)

# An empty volume has a loss of one half.
_DIVERGED_LOSS = 100.0
_MOST_BACKTRACKS = 12


def solve(problem: Problem, options: RunOptions | None = None) -> Result:
    """Solve the problem's stages in turn.

    Ctrl-C or SIGTERM ends the run after the current step, with its volume and a checkpoint. In
    an initialised ``torch.distributed`` group the ranks share the views, and rank 0 writes.
    The clock starts from the first stage's start volume, and stops for monitoring and saving.
    """
    return _Run(problem, options or RunOptions()).solve()


class _Run:
    def __init__(self, problem: Problem, options: RunOptions) -> None:
        self.problem, self.options, self.ranks = problem, options, Ranks()
        self.n_subsets = (
            default_subsets(problem) if options.n_subsets is None else options.n_subsets
        )
        if not 1 <= self.n_subsets <= problem.n_views:
            raise InputError(f"n_subsets must lie between 1 and the {problem.n_views} views")
        check_memory(problem, self.n_subsets)
        resume = None if options.resume is None else Path(options.resume)
        self.state = (
            RunState() if resume is None else RunState.load(resume, problem.settings.device)
        )
        self.folder = Path(options.output) if options.output and self.ranks.leads else None
        if self.folder is not None:
            check_folder(self.folder, resume)
        self.stop = StopRequest()

    def solve(self) -> Result:
        state = self.state
        if state.stage >= len(self.problem.stages):
            raise InputError("cannot resume: the checkpoint is of a problem with more stages")
        self._build_stage()
        if self.folder is not None:
            prepare_folder(self.folder, self.options.config)
        progress = self.options.progress and self.ranks.leads
        with self.stop, closing(Monitor(state, self.folder, progress)) as self.monitor:
            while True:
                status = self._run_stage()
                if status in ("interrupted", "diverged") or self._is_last():
                    break
                state.previous, state.notes = self._estimate(), state.notes | self.stage.notes
                state.stage, state.earlier_iterations = state.stage + 1, self._iteration()
                state.x = state.optimizer = state.fingerprint = None
                state.stage_passes = 0.0
                del self.optimizer, self.objective, self.stage
                with self._clock():
                    self._build_stage()
            self._checkpoint()
            result = self._result(status)
            if self.folder is not None:
                write_products(self.folder, result)
        _warn_of(result.summary)
        return result

    def _build_stage(self) -> None:
        state = self.state
        stage = self.stage = self.problem.stages[state.stage](state.previous, dict(state.notes))
        self.x = stage.start.detach().clone().requires_grad_()
        self.optimizer = self.options.optimizer(
            [self.x], n_subsets=self.n_subsets, prior=stage.prior, constraint=stage.constraint
        )
        state.check_same(fingerprint(stage, self.optimizer))
        self.objective = Objective(stage, self.n_subsets, self.ranks)
        if state.x is not None and state.optimizer is not None:
            tol = {k: v for k, v in self.optimizer.param_groups[0].items() if k == "tol"}
            self.optimizer.load_state_dict(state.optimizer)
            self.optimizer.param_groups[0].update(tol)
            self.x.data.copy_(state.x)
            state.x = state.optimizer = None

    def _run_stage(self) -> str:
        options, state, optimizer = self.options, self.state, self.optimizer
        passes = self.stage.max_passes or math.inf
        iterations = options.max_iterations
        if iterations is None:
            passes = min(passes, options.max_passes)
            iterations = math.ceil(passes * self.n_subsets)
        title = f"stage {state.stage + 1}/{len(self.problem.stages)}"
        self.monitor.begin(self.stage, self.objective, title, iterations, optimizer.iteration)
        self._checkpoint()
        if not state.history:
            self.monitor.record(self._estimate(), 0)
        while not getattr(optimizer, "converged", False):
            if optimizer.iteration >= iterations or state.stage_passes >= passes - 1e-9:
                return "limit"
            if status := self._step():
                return status
            if time.monotonic() - self.saved_at >= options.checkpoint_seconds:
                self._checkpoint()
        return "converged"

    def _step(self) -> str | None:
        """Take one step, look at it, and return the reason to stop if there is one."""
        options, state, monitor = self.options, self.state, self.monitor
        subset, before = self.optimizer.subset, self._iteration()
        with self._clock():
            loss, work, (stop, due) = self._gradient(subset)
        if (every := options.monitor_every) is not None:
            due = every > 0 and (before + 1) % every == 0
        if options.diagnostics:
            monitor.before_step(self.x, self._estimate(), due or before == 0)
        started = state.seconds
        with self._clock():
            if not self._update(loss):
                return "diverged"
        state.optimizer_seconds += state.seconds - started
        state.work = {name: state.work.get(name, 0) + count for name, count in work.items()}
        state.stage_passes += 1 / self.n_subsets

        iteration = self._iteration()
        glance = monitor.advance(subset, loss, iteration - before)
        if iteration > before:
            if options.diagnostics:
                monitor.after_step(self._estimate())
            if due or (options.diagnostics and before == 0):
                monitor.record(self._estimate(), iteration)
            elif glance:
                monitor.glance(self._estimate(), iteration)
            if options.callback and options.callback(
                Step(self._estimate(), state.stage, iteration, state.seconds, state.work)
            ):
                return "limit"
        return "interrupted" if stop else None

    def _gradient(self, subset: int) -> tuple[float, dict[str, int], list[bool]]:
        def flags() -> tuple[bool, bool]:
            return self.stop.signal is not None, self.ranks.leads and self.monitor.due()

        if self._is_last():
            self.problem.settings.model.set_tolerance(
                self.stage.misfit.model, self.state.stage_passes
            )
        try:
            return self.objective.backward(self.x, subset, flags)
        except ConnectionError:
            self._checkpoint()
            raise

    def _update(self, loss: float) -> bool:
        """Step, or go back if the model has broken down; return whether either was possible."""
        if loss < _DIVERGED_LOSS:
            try:
                self.optimizer.step()
                return True
            except FloatingPointError:
                pass
        self.state.backtracks += 1
        may = self.state.backtracks <= _MOST_BACKTRACKS
        return may and isinstance(self.optimizer, BQNPM) and self.optimizer.backtrack()

    def _checkpoint(self) -> None:
        if self.folder is not None:
            state = self.state
            state.x, state.optimizer = self.x.detach(), self.optimizer.state_dict()
            state.save(self.folder)
            state.x = state.optimizer = None
        self.saved_at = time.monotonic()

    def _result(self, status: str) -> Result:
        state, x, acquisition = self.state, self._estimate(), self.stage.misfit.model.acquisition
        losses = self.monitor.record(x, self._iteration())
        summary = {"status": status} | state.history[-1] | state.work | state.notes
        summary["optimizer_seconds"] = state.optimizer_seconds
        summary |= {"monitor_seconds": state.monitor_seconds, "n_subsets": self.n_subsets}
        if status == "interrupted" and self.stop.signal is not None:
            summary["signal"] = self.stop.signal
        if self.stage.prior is not None:
            summary["weight"] = self.stage.prior.weight
        return Result(
            refractive_index=acquisition.refractive_index(x).cpu().numpy(),
            voxel_size_m=acquisition.grid.voxel_size_m,
            medium_index=acquisition.medium_index,
            misfit_per_view=(2 * losses).sqrt().cpu().numpy(),
            summary=summary | self.stage.notes,
            history=state.history,
        )

    def _estimate(self) -> Tensor:
        return self.optimizer.estimate()[0]

    def _iteration(self) -> int:
        return self.state.earlier_iterations + self.optimizer.iteration

    def _is_last(self) -> bool:
        return self.state.stage == len(self.problem.stages) - 1

    @contextmanager
    def _clock(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if self.x.is_cuda:
            torch.cuda.synchronize(self.x.device)
        self.state.seconds += time.perf_counter() - start


def _warn_of(summary: dict[str, Any]) -> None:
    if summary["status"] == "limit":
        _log.info("Stopped at the limit, iteration %d, without converging", summary["iteration"])
    problems = {
        "the run diverged; its steps are too long": summary["status"] == "diverged",
        f"{summary.get('unconverged_solves')} Lippmann-Schwinger solves did not converge; "
        "raise model.max_iter": summary.get("unconverged_solves"),
    }
    for message, happened in problems.items():
        if happened:
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

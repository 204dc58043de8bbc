"""Running an optimizer on a problem."""

import dataclasses
import logging
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import torch
from torch import Tensor

from bqnpm_torch.errors import ConvergenceWarning, DataWarning, InputError
from bqnpm_torch.optim import BQNPM
from bqnpm_torch.optim._convergence import USUAL_TOL
from bqnpm_torch.optim._state import for_writing
from bqnpm_torch.recon._fingerprint import ACCURACY, check_same, fingerprint, posed
from bqnpm_torch.recon._objective import Objective
from bqnpm_torch.recon._outcome import outcome
from bqnpm_torch.recon._watch import Watch
from bqnpm_torch.recon.options import RunOptions, Step
from bqnpm_torch.recon.problem import Problem, _Handover
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._folder import check_folder, prepare_folder, write_preview, write_products
from bqnpm_torch.run._memory import check_memory, default_subsets, needed_bytes
from bqnpm_torch.run._monitor import Monitor
from bqnpm_torch.run._ranks import Ranks
from bqnpm_torch.run._result import Result, Review
from bqnpm_torch.run._signals import SIGNALS, StopRequest

_log = logging.getLogger(__name__)

# An empty volume has a loss of one half.
_DIVERGED_LOSS = 100.0
_MOST_BACKTRACKS = 12
_ROWS_PER_PASS = 4
# Without a Hessian model, a pass leaves much of the way undone.
_MOST_PLAIN_SLACK = 10.0
# Voxels times views up to which the full cost is worth its time.
_CHEAP_COST = 2e6


def solve(problem: Problem, options: RunOptions | None = None) -> Result:
    """Solve the problem's stages in turn.

    Ctrl-C or SIGTERM ends the run after the current step, and saves it to ``output``. The signal is
    then passed on: Ctrl-C raises ``KeyboardInterrupt``, and SIGTERM ends the process. If a handler
    of your own takes it instead, the result's status is ``"interrupted"``.
    In an initialised ``torch.distributed`` group the ranks share the views, and rank 0 writes.
    The clock starts from the first stage's start volume, and stops for monitoring and saving.
    """
    run = _Run(problem, options or RunOptions())
    try:
        return run.solve()
    finally:
        run.stop.pass_on()


class _Run:
    def __init__(self, problem: Problem, options: RunOptions) -> None:
        resume = None if options.resume is None else Path(options.resume)
        device, self.stop = torch.device(problem.settings.device), StopRequest()
        self.state = RunState() if resume is None else RunState.load(resume, device)
        check_same(self.state.posed, stated := posed(problem))
        if self.state.begun_in == 1 and problem.version_1 is not None:
            problem = problem.version_1()
        self.state = problem.convert(self.state)
        self.state.posed, self.state.notes = stated, self.state.notes | problem._summary
        self.problem, self.options, self.ranks = problem, options, Ranks()
        if options.n_subsets is not None and not 1 <= options.n_subsets <= problem.n_views:
            raise InputError(f"n_subsets must lie between 1 and the {problem.n_views} views")
        shape, model, views = problem.grid.shape, problem.settings.model.name, problem.n_views
        count, kind = self._count_subsets(shape, views), (model, problem.settings.dtype, device)
        needed = needed_bytes(shape, count, problem.data_bytes, *kind, views, problem._thick)
        check_memory(needed, device, f"{'×'.join(map(str, shape))} with {count} subsets", model)
        if self.state.stage >= len(problem.stages):
            raise InputError("cannot resume: the checkpoint is of a problem with more stages")
        self.folder = Path(options.output) if options.output and self.ranks.leads else None
        if self.folder is not None:
            check_folder(self.folder, resume)

    def solve(self) -> Result:
        state = self.state
        if self.folder is not None and self.problem.preview is not None and not state.fingerprint:
            self._show(self.problem.preview())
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
                state.fingerprint, state.stage_passes, state.warnings = None, 0.0, []
                del self.optimizer, self.objective, self.stage, self.watch
                with self._clock():
                    self._build_stage()
            self._checkpoint()
            result, review = self._result(status)
            if self.folder is not None:
                write_products(self.folder, result, review)
        for message in result.summary["warnings"]:
            kind = DataWarning if message in review.warnings else ConvergenceWarning
            warnings.warn(message, kind, stacklevel=3)
        return result

    def _show(self, volume: Tensor) -> None:
        if self.folder is not None:
            write_preview(self.folder, volume.cpu().numpy())

    def _count_subsets(self, shape: tuple[int, ...], n_views: int, most: int | None = None) -> int:
        """By default every rank has a view of each subset. A resumed stage keeps its subsets."""
        count = self.options.n_subsets or (self.state.fingerprint or {}).get("n_subsets")
        default = default_subsets(shape, max(1, n_views // self.ranks.size))
        return min(n_views, count or min(default, most or default))

    def _build_stage(self) -> None:
        state = self.state
        notes = state.notes | _Handover(show=self._show).notes()
        stage = self.stage = self.problem.stages[state.stage](state.previous, notes)
        state.notes = state.notes | {k: v for k, v in stage.notes.items() if k.startswith("_")}
        reals = (*stage.start.shape, 1 + stage.start.is_complex())
        self.n_subsets = self._count_subsets(reals, len(stage._fitted), stage.most_subsets)
        self.x = stage.start.detach().clone().requires_grad_()
        if self.ranks.size > 1:  # A GPU's sums may have come out differently on each.
            weight = getattr(stage.prior, "weight", 0.0)
            start, weight = self.ranks.from_leader(lambda: (stage.start.cpu(), weight))
            self.x.data.copy_(start)
            if stage.prior is not None:
                stage.prior.weight = weight
        optimizer = self.optimizer = self.options.optimizer(
            [self.x], n_subsets=self.n_subsets, prior=stage.prior, constraint=stage.constraint
        )
        if isinstance(optimizer, BQNPM) and state.begun_in > 1:
            optimizer.hessian = optimizer.hessian or stage.hessian
        check_same(state.fingerprint, current := fingerprint(stage, optimizer))
        self.objective = Objective(stage, self.n_subsets, self.ranks)
        wanted = {k: v for k, v in optimizer.param_groups[0].items() if k in ACCURACY}
        model = self.problem.settings.model
        accuracy = repr(
            (wanted["prox_tol"], model.tol, model.final_tol, model.samples_per_wavelength)
        )
        self.stale_movement = None
        if state.x is not None and state.optimizer is not None:
            optimizer.load_state_dict(state.optimizer)
            optimizer.param_groups[0].update(wanted)
            self.x.data.copy_(state.x)
            if state.accuracy not in (None, accuracy):  # It has yet to settle under these solves.
                self.stale_movement = getattr(optimizer, "movement", None)
        state.x, state.optimizer, state.fingerprint, state.accuracy = None, None, current, accuracy

    def _run_stage(self) -> str:
        options, state, optimizer = self.options, self.state, self.optimizer
        iterations = math.inf if options.max_iterations is None else options.max_iterations
        passes = options.max_passes if options.max_iterations is None else math.inf
        passes = min(passes, self.stage.max_passes or math.inf)
        self.watch = Watch(self.stage, self.objective, state, self.monitor)
        count = state.stage + 1 if self._is_last() else len(self.problem.stages)
        self.monitor.begin(f"stage {state.stage + 1}/{count}")
        self._checkpoint()
        if not state.history and (self._is_watched() or options.monitor_every is not None):
            self.watch.record(self.ranks.share(self._estimate()), 0)
        while True:
            movement, tol = getattr(optimizer, "movement", math.inf), self._tolerance()
            limits = (optimizer.iteration, iterations), (optimizer.passes + 1e-9, passes)
            of_limit = max(done / most if most else 1.0 for done, most in limits)
            self.monitor.advance(optimizer.passes, of_limit, movement, tol)
            arrived = movement < tol or getattr(optimizer, "converged", False)
            arrived, subset = self._follow(arrived and movement != self.stale_movement)
            if arrived:
                return "converged"
            if status := "limit" if of_limit >= 1 else self._step(subset):
                return status
            if time.monotonic() - self.saved_at >= options.checkpoint_seconds:
                self._checkpoint()

    def _follow(self, arrived: bool) -> tuple[bool, int]:
        """Take rank 0's point, verdict and subset. A GPU's sums would let the ranks drift apart."""
        with self._saving_if_alone():
            if self.ranks.size > 1:
                self.x.data.copy_(self.ranks.share(self.x.data))
            return self.ranks.from_leader(lambda: (arrived, self.optimizer.subset))

    def _tolerance(self) -> float:
        tol, slack = self.optimizer.param_groups[0].get("tol", 0.0), self.stage.slack
        if not getattr(self.optimizer, "uses_hessian", False):
            slack = min(slack, _MOST_PLAIN_SLACK)
        return USUAL_TOL * slack if tol is None else tol

    def _step(self, subset: int) -> str | None:
        """Take one step, look at it, and return the reason to stop if there is one."""
        options, state, watch, before = self.options, self.state, self.watch, self._iteration()
        with self._clock():
            loss, work, (due, *raised) = self._gradient(subset)
        if stop := any(raised):  # On any rank, and so now on all.
            self.stop.signal = self.stop.signal or SIGNALS[raised.index(True)]
        if (every := options.monitor_every) is not None:
            due = every > 0 and (before + 1) % every == 0
        if options.diagnostics:
            due, origin = due or before == 0, self._estimate()
            watch.before_step(self.x, due)
        started = state.seconds
        with self._clock():
            if not self._update(loss):
                return "diverged"
        state.optimizer_seconds += state.seconds - started
        state.work = {name: state.work.get(name, 0) + count for name, count in work.items()}
        state.stage_passes += 1 / self.n_subsets
        watch.subset_losses[subset] = loss
        if (iteration := self._iteration()) > before:
            if options.diagnostics:
                watch.after_step(self._estimate() - origin)
            if due:
                watch.record(self.ranks.share(self._estimate()), iteration)
            elif iteration % max(1, self.n_subsets // _ROWS_PER_PASS) == 0:
                watch.glance(self._estimate(), iteration, keep=every is None)
            if options.callback and options.callback(
                Step(self._volume(), state.stage, iteration, state.seconds, state.work)
            ):
                return "limit"
        return "interrupted" if stop else None

    def _gradient(self, subset: int) -> tuple[float, dict[str, int], list[bool]]:
        def flags() -> list[bool]:
            # Without a truth, the running cost shows all that the full one would.
            due = self.ranks.leads and self._is_watched() and self.monitor.due(self.problem.n_views)
            return [due, *(self.stop.signal == number for number in SIGNALS)]

        if self._is_last() and self.stage.tighten is not None:
            self.stage.tighten(self.state.stage_passes)
        with self._saving_if_alone():
            return self.objective.backward(self.x, subset, flags)

    def _update(self, loss: float) -> bool:
        """Step, or go back if the model has broken down; return whether either was possible."""
        if loss < _DIVERGED_LOSS:
            with suppress(FloatingPointError), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                self.optimizer.step()
                self.state.warnings += [str(warning.message) for warning in caught]
                return True
        self.state.backtracks += 1
        may = self.state.backtracks <= _MOST_BACKTRACKS
        return may and isinstance(self.optimizer, BQNPM) and self.optimizer.backtrack()

    def _checkpoint(self) -> None:
        if self.folder is not None:
            saved = self.x.detach(), for_writing(self.optimizer)
            dataclasses.replace(self.state, x=saved[0], optimizer=saved[1]).save(self.folder)
        self.saved_at = time.monotonic()

    def _result(self, status: str) -> tuple[Result, Review]:
        x = self.ranks.share(self._estimate())
        losses = self.watch.record(x, self._iteration())
        facts = {"status": status, "n_subsets": self.n_subsets}
        facts["unconverged_proxes"] = self.optimizer.unconverged_proxes
        facts["refractive_increment"] = self.options.refractive_increment
        if status == "interrupted":
            facts["signal"] = int(self.stop.signal or 0)
        if status == "limit":
            _log.info("Stopped at the limit, iteration %d, without converging", self._iteration())
        return outcome(self.stage, self.state, x, losses, facts)

    def _estimate(self) -> Tensor:
        return self.optimizer.estimate()[0]

    def _volume(self) -> Tensor:
        return self.stage.expand(self._estimate())

    def _iteration(self) -> int:
        return self.state.earlier_iterations + self.optimizer.iteration

    def _is_watched(self) -> bool:
        cheap = self.x.numel() * len(self.stage._fitted) <= _CHEAP_COST
        return cheap or self.stage.truth is not None

    def _is_last(self) -> bool:
        return self.stage.ends_run or self.state.stage == len(self.problem.stages) - 1

    @contextmanager
    def _saving_if_alone(self) -> Iterator[None]:
        try:
            yield
        except ConnectionError:
            self._checkpoint()
            raise

    @contextmanager
    def _clock(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if self.x.is_cuda:
            torch.cuda.synchronize(self.x.device)
        self.state.seconds += time.perf_counter() - start

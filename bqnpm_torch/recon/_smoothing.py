"""Choosing the prior's weight by how well the volume predicts withheld views."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bqnpm_torch.recon.loop import solve
from bqnpm_torch.recon.options import RunOptions
from bqnpm_torch.recon.problem import Problem
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._monitor import silenced
from bqnpm_torch.run._result import Result

_log = logging.getLogger(__name__)

_ENTRIES = "smoothing", "smoothing_trials"
_HOLDOUT = 0.15
# Trials step by this factor, at most so many times, while they lower the misfit by this share.
_STEP, _MOST_STEPS, _LEAST_GAIN = 2.0, 5, 0.002


def solve_with_best_smoothing(
    pose: Callable[[Settings], Problem], settings: Settings, options: RunOptions
) -> Result:
    """Walk from the default weight while predictions improve; then solve, as the user posed it."""
    saved = {} if options.resume is None else RunState.load(Path(options.resume), "cpu").notes
    choice = {name: saved[name] for name in _ENTRIES if name in saved}
    choice = choice or _search(pose, settings, options)
    problem = pose(dataclasses.replace(settings, smoothing=choice["smoothing"]))
    return solve(dataclasses.replace(problem, _summary=problem._summary | choice), options)


def _search(
    pose: Callable[[Settings], Problem], settings: Settings, options: RunOptions
) -> dict[str, Any]:
    holdout = settings.holdout if settings._withheld(pose(settings).n_views) else _HOLDOUT
    quiet = dataclasses.replace(options, output=None, resume=None, callback=None, monitor_every=0)
    misfits: dict[float, float] = {}

    def trial(factor: float) -> float:
        problem = pose(dataclasses.replace(settings, smoothing=factor, holdout=holdout))
        with silenced():
            summary = solve(problem, quiet).summary
        if summary["status"] == "interrupted":  # The signal was handled, but no result is due.
            raise KeyboardInterrupt
        misfit = misfits[factor] = summary.get("holdout_misfit", 1.0)
        _log.info("smoothing=%g predicts the withheld views to %.2f%%", factor, 100 * misfit)
        return misfit

    best, _ = 1.0, trial(1.0)
    for step in _STEP, 1 / _STEP:
        for _ in range(_MOST_STEPS):
            if not trial(best * step) < (1 - _LEAST_GAIN) * misfits[best]:
                break
            best *= step
        if best != 1:
            break
    return {"smoothing": best, "smoothing_trials": [list(pair) for pair in sorted(misfits.items())]}

"""From data to a volume in one call."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

from bqnpm_torch.data import AntennaScan, FieldStack, Simulation, read_fields
from bqnpm_torch.data._readers.fields import _OPTIONS as _READING
from bqnpm_torch.errors import InputError
from bqnpm_torch.recon._smoothing import solve_with_best_smoothing
from bqnpm_torch.recon._wide import Wide, plan_tiles
from bqnpm_torch.recon.loop import solve
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.recon.microwave import antenna_problem
from bqnpm_torch.recon.options import RunOptions
from bqnpm_torch.recon.problem import Problem
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.recon.simulated import simulated_problem
from bqnpm_torch.run._ranks import Ranks
from bqnpm_torch.run._result import Result
from bqnpm_torch.run._sameness import constants, described

#: What poses each kind of data. Its keywords are the options that this kind has of its own.
_POSERS: dict[type, Callable[..., Problem]] = {
    FieldStack: measured_problem,
    AntennaScan: antenna_problem,
    Simulation: simulated_problem,
}
#: What may change while a run of many parts is half done.
_FREE = (
    *("device", "output", "resume", "config", "start", "checkpoint_seconds", "monitor_every"),
    *("diagnostics", "progress", "callback", "max_passes", "max_iterations", "time", "position"),
)


def reconstruct(
    data: str | os.PathLike[str] | FieldStack | AntennaScan | Simulation, **options: Any
) -> Result:
    """Reconstruct a refractive index from a file of fields, measurements or a simulation.

    Args:
        data: A path is opened with :func:`~bqnpm_torch.data.read_fields`.
        **options: Any attribute of :class:`Settings` or :class:`RunOptions`; the keywords of
            :func:`measured_problem` or :func:`antenna_problem`; and with a path, those of
            ``read_fields``. ``smoothing="auto"`` chooses the weight by trial runs, in which
            the views of ``holdout``, or else 15% of them, are withheld.
    """
    is_path = isinstance(data, str | os.PathLike)
    kind = FieldStack if is_path else next((k for k in _POSERS if isinstance(data, k)), None)
    if kind is None:
        kinds = ", ".join(k.__name__ for k in _POSERS)
        raise InputError(f"data must be a path or one of {kinds}, not {type(data).__name__}")
    shared, run, posing, reading = _sorted_options(kind, options, is_path)
    if run.get("resume") is not None:
        posing.pop("start", None)  # The checkpoint has all that came of it.
    settings, run_options = _settings(shared), RunOptions(**run)
    if isinstance(data, str | os.PathLike):
        data = read_fields(data, **reading)
    Ranks().check_same(data)
    options = shared | run | posing
    if isinstance(stack := data, FieldStack) and (
        plan := Ranks().from_leader(lambda: plan_tiles(stack, settings, run_options, posing))
    ):
        return Wide(stack, plan, _whole, options, settings, run_options, _stated(options)).result()
    return _whole(data, **options)


def _whole(data: FieldStack | AntennaScan | Simulation, **options: Any) -> Result:
    kind = next(kind for kind in _POSERS if isinstance(data, kind))
    shared, run, posing, _ = _sorted_options(kind, options, is_path=False)
    posed = functools.partial(_POSERS[kind], data, **posing)
    if shared.get("smoothing") == "auto":
        return solve_with_best_smoothing(posed, _settings(shared), RunOptions(**run))
    return solve(posed(_settings(shared)), RunOptions(**run))


def _settings(shared: dict[str, Any]) -> Settings:
    """A smoothing that is to be searched for begins at the default."""
    return Settings(**{k: v for k, v in shared.items() if not (k == "smoothing" and v == "auto")})


def _sorted_options(kind: type, options: dict[str, Any], is_path: bool) -> list[dict[str, Any]]:
    """Return those of the settings, of the run, of the poser and of the reader."""
    owners = [[field.name for field in dataclasses.fields(c)] for c in (Settings, RunOptions)]
    owners += [list(_POSERS[kind].__kwdefaults__ or ()), list(_READING) if is_path else []]
    known = [name for names in owners for name in names]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"unknown option {', '.join(unknown)}; choose from {', '.join(known)}")
    return [{name: options[name] for name in names if name in options} for names in owners]


def _stated(options: dict[str, Any]) -> dict[str, Any]:
    """Describe what shapes a volume from measured images, having checked what can be by now."""
    shared, run, posing, reading = _sorted_options(FieldStack, options, is_path=True)
    values = vars(_settings(shared)) | {"smoothing": shared.get("smoothing", 1.0)}
    values |= vars(RunOptions(**run)) | _READING | reading
    values |= (measured_problem.__kwdefaults__ or {}) | posing
    values = {name: value for name, value in values.items() if name not in _FREE}
    for name in options.keys() - _FREE:
        values |= {f"the {name}'s {key}": each for key, each in constants(options[name]).items()}
    return described(values)

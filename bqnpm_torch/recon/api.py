"""From data to a volume in one call."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Collection
from typing import Any

from bqnpm_torch.data import AntennaScan, FieldStack, Simulation, read_fields
from bqnpm_torch.errors import InputError
from bqnpm_torch.recon.loop import solve
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.recon.microwave import antenna_problem
from bqnpm_torch.recon.options import RunOptions
from bqnpm_torch.recon.result import Result
from bqnpm_torch.recon.settings import ModelSettings, Settings
from bqnpm_torch.recon.simulated import simulated_problem


def reconstruct(
    data: str | os.PathLike[str] | FieldStack | AntennaScan | Simulation, **options: Any
) -> Result:
    """Reconstruct a refractive index from a file of fields, measurements or a simulation.

    Args:
        data: A path is opened with :func:`~bqnpm_torch.data.read_fields`.
        options: Any attribute of :class:`Settings` (``model`` may be a name) or
            :class:`RunOptions`; the keywords of :func:`measured_problem` or
            :func:`antenna_problem`; and with a path, those of ``read_fields``.
    """
    known: list[str] = []

    def take(names: Collection[str]) -> dict[str, Any]:
        known.extend(names)
        return {name: options.pop(name) for name in names if name in options}

    if isinstance(options.get("model"), str):
        options["model"] = ModelSettings(name=options["model"])
    settings = Settings(**take([field.name for field in dataclasses.fields(Settings)]))
    run = RunOptions(**take([field.name for field in dataclasses.fields(RunOptions)]))
    pose: Callable[..., Any] = measured_problem
    if isinstance(data, Simulation | AntennaScan):
        pose = simulated_problem if isinstance(data, Simulation) else antenna_problem
    posing = take(_keywords(pose))
    reading = take(_keywords(read_fields)) if isinstance(data, str | os.PathLike) else {}
    if options:
        raise InputError(f"unknown option {', '.join(options)}; choose from {', '.join(known)}")
    if isinstance(data, str | os.PathLike):
        data = read_fields(data, **reading)
    return solve(pose(data, settings, **posing), run)


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

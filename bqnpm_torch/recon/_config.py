"""From a config, as plain nested dicts, to a call of :func:`reconstruct`."""

import functools
import inspect
import os
import pkgutil
from collections.abc import Callable
from typing import Any

import torch

from bqnpm_torch.data import Simulation, read_fields, read_fresnel
from bqnpm_torch.errors import InputError
from bqnpm_torch.recon.api import reconstruct
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.recon.microwave import antenna_problem
from bqnpm_torch.recon.options import RunOptions
from bqnpm_torch.recon.result import Result
from bqnpm_torch.recon.settings import ModelSettings, Settings

CONFIG_VERSION = 1

_RUN_KEYS = (
    "max_passes",
    "max_iterations",
    "checkpoint_seconds",
    "monitor_every",
    "diagnostics",
    "progress",
)
_FILE_OR_VALUES = ("rotation_rad", "rotation_deg", "illumination")


def run_config(config: dict[str, Any], /, **options: Any) -> Result:
    """Run what ``config`` describes. ``options`` go to :func:`reconstruct` as well, and win."""
    values = reconstruct_options(config)
    data, data_options = _data(**config["data"])
    return reconstruct(data, **(values | data_options | options))


def reconstruct_options(config: dict[str, Any]) -> dict[str, Any]:
    """Return the options that do not depend on the kind of data."""
    prior, optimizer = dict(config["prior"]), dict(config["optimizer"])
    weight, n_subsets = prior.pop("weight", None), optimizer.pop("n_subsets", None)
    settings = {"smoothing": config["smoothing"], "weight": weight}
    run = {"n_subsets": n_subsets} | {key: config[key] for key in _RUN_KEYS}
    values = _checked(settings, Settings) | _checked(run, RunOptions)
    return values | {
        "model": ModelSettings(**_checked(config["model"], ModelSettings)),
        "prior": _factory(prior),
        "optimizer": _factory(optimizer),
        "device": config["device"],
        "dtype": getattr(torch, str(config["dtype"]), config["dtype"]),
    }


def absolute_paths(data: dict[str, Any]) -> dict[str, Any]:
    """Anchor the data's files, so that a saved config works from any folder."""

    def anchored(key: str, value: Any) -> Any:
        named = key.endswith("path") and value is not None
        if named or (key in _FILE_OR_VALUES and isinstance(value, str)):
            return os.path.abspath(os.path.expanduser(str(value)))
        return value

    return {key: anchored(key, value) for key, value in data.items()}


def _data(kind: str, **values: Any) -> tuple[Any, dict[str, Any]]:
    if kind == "simulated":
        return Simulation(**_checked(values, Simulation)), {}
    if kind not in ("fresnel", "measured"):
        raise InputError(f"data.kind must be simulated, fresnel or measured, not {kind!r}")
    if (path := values.pop("path")) is None:
        raise InputError("name the file of measurements with data.path=FILE")
    if kind == "fresnel":
        return read_fresnel(path), _checked(values, antenna_problem)
    return path, _checked(values, read_fields, measured_problem)


def _factory(node: dict[str, Any]) -> Callable[..., Any]:
    name = node.pop("_target_")
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {name}: {error}") from None
    return functools.partial(target, **_checked(node, target))


def _checked(values: dict[str, Any], *functions: Callable[..., Any]) -> dict[str, Any]:
    """Catch a mistyped key or value here, where it can still be named."""
    known = {n: p for f in functions for n, p in inspect.signature(f).parameters.items()}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    for key, value in values.items():
        if key not in known and not takes_any:
            raise InputError(f"unknown setting {key}; choose from {', '.join(known)}")
        if key in known and not _fits(value, known[key].annotation):
            expected = inspect.formatannotation(known[key].annotation)
            raise InputError(f"{key} must be {expected}, got {value!r}")
    return values


def _fits(value: Any, annotation: Any) -> bool:
    """Judge numbers, switches and tuples of them; everything else is left to its own checks."""
    if annotation == tuple[int, ...]:
        return isinstance(value, list | tuple) and all(isinstance(n, int) for n in value)
    if annotation in (int, bool, int | None, bool | None):
        return isinstance(value, annotation)
    if annotation in (float, float | None):
        return isinstance(value, annotation | int)
    return True

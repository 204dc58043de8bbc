"""What a result hands on to a run that starts from it."""

import math
import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._state import Baseline, Search, with_records
from bqnpm_torch.run._result import Result, read_result

_VERSION = 2
_HANDED_ON = "calibration", "level", "z_range_m", "guessed", "search", "baseline"


def handed_on(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    """Reduce a saved ``State`` to plain values. The result holds the volume itself."""
    if not saved or not saved.get("baseline"):
        return None
    parameters = {name: v.tolist() for name, v in saved["recording"]["parameters"].items()}
    return {"version": _VERSION, "parameters": parameters} | {n: saved[n] for n in _HANDED_ON}


def result_of(start: object) -> Result:
    """Return the result that the option ``start`` names."""
    if isinstance(start, str | os.PathLike):
        start = read_result(os.path.expanduser(start))
    if not isinstance(start, Result):
        raise InputError(f"start must be a Result or its folder, not {type(start).__name__}")
    if start._handed_on and start._handed_on["version"] > _VERSION:
        raise InputError("start was written by a newer release; upgrade bqnpm-torch")
    return start


@dataclass(frozen=True)
class Earlier:
    """A result to start from, with those parts of its last ``State`` that it has kept.

    Attributes:
        parameters: The microscope's.
        binding: Whether its instrument and strength hold unchecked, as for the tiles of one frame.
    """

    result: Result
    parameters: dict[str, np.ndarray]
    calibration: dict[str, Any]
    level: Level
    z_range_m: tuple[float | None, float | None]
    guessed: bool
    search: Search | None
    baseline: Baseline
    binding: bool = False

    @classmethod
    def of(cls, result: Result, binding: bool = False) -> Self:
        """Take a result from measured fields; no other keeps a state."""
        assert result._handed_on is not None
        kept = with_records(result._handed_on)
        shape, *sizes, period = kept["level"]  # JSON has made lists of the tuples.
        parts: dict[str, Any] = {
            "parameters": {name: np.array(values) for name, values in kept["parameters"].items()},
            "level": Level.restored([tuple(shape), *sizes, period and tuple(period)]),
            "z_range_m": tuple(kept["z_range_m"]),
        }
        return cls(result, **{name: kept[name] for name in _HANDED_ON} | parts, binding=binding)

    def volume(self, level: Level, recording: Recording) -> Tensor:
        """Return its potential on a level."""
        result, stack = self.result, recording.stack
        index = torch.tensor(result.refractive_index, dtype=recording.dtype)
        if result.extinction is not None:
            index = torch.complex(index, torch.tensor(result.extinction, dtype=recording.dtype))
        voxel_m, medium = result.voxel_size_m, result.medium_index
        x = (index - medium) * (index + medium) * (2 * math.pi * voxel_m / stack.wavelength_m) ** 2
        own = Level(Grid(index.shape, voxel_m, result.spacing_m[0] / voxel_m))
        return resample(x.to(recording.device), own, level)

"""The choices that every kind of data shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Acquisition, Born, LippmannSchwinger, Rytov, ScatteringModel
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.prox import Prior, TotalVariation

_MODELS = ("lippmann_schwinger", "born", "rytov")
_LOOSE_PASSES = 2


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """Which forward model to use, and how closely Lippmann-Schwinger is solved.

    Attributes:
        name: ``"lippmann_schwinger"``, ``"born"`` or ``"rytov"``.
        tol, max_iter, samples_per_wavelength: See :class:`~bqnpm_torch.physics.LippmannSchwinger`.
        final_tol: Replaces a looser ``tol`` from the last stage's third pass on. Loose solves are
            harmless far from the solution, but a run would settle where it fits their error.
    """

    name: str = "lippmann_schwinger"
    tol: float = 1e-2
    final_tol: float = 1e-3
    max_iter: int = 500
    samples_per_wavelength: float | None = 3.7

    def __post_init__(self) -> None:
        if self.name not in _MODELS:
            raise InputError(f"unknown model {self.name!r}; choose from {', '.join(_MODELS)}")
        check_positive(tol=self.tol, final_tol=self.final_tol)

    def set_tolerance(self, model: ScatteringModel, passes: float) -> None:
        """Give ``model`` the tolerance that is due after so many passes of the last stage."""
        for part in model.modules():
            if isinstance(part, LippmannSchwinger):
                part.tol = self.tol if passes < _LOOSE_PASSES else min(self.tol, self.final_tol)

    def build(self, acquisition: Acquisition) -> ScatteringModel:
        if self.name != "lippmann_schwinger":
            return (Born if self.name == "born" else Rytov)(acquisition)
        return LippmannSchwinger(
            acquisition,
            tol=self.tol,
            max_iter=self.max_iter,
            samples_per_wavelength=self.samples_per_wavelength,
        )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to pose a reconstruction.

    Attributes:
        prior: Makes the prior from its weight; ``None`` leaves only the constraint.
        weight: ``λ``, on the potential ``x``. By default it follows from the data.
        smoothing: A factor on the weight: 2 is smoother, 0.5 sharper and noisier.
        device: ``"auto"`` takes CUDA where there is any.
    """

    model: ModelSettings = ModelSettings()
    prior: Callable[[float], Prior] | None = TotalVariation
    weight: float | None = None
    smoothing: float = 1.0
    device: str | torch.device = "auto"
    dtype: torch.dtype = torch.float32

    def __post_init__(self) -> None:
        if not 0 <= self.smoothing < math.inf:
            raise InputError(f"smoothing must be zero or more, got {self.smoothing}")
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be float32 or float64, got {self.dtype}")
        object.__setattr__(self, "device", resolve_device(self.device))
        self.make_prior(1.0)

    def make_prior(self, default_weight: float) -> Prior | None:
        weight = default_weight if self.weight is None else self.weight
        return None if self.prior is None else self.prior(weight * self.smoothing)


def resolve_device(name: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={name} was asked for, but this machine has no such CUDA device")
    return device

"""Everything that a run needs to go on exactly as if it had never stopped."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch._atomic import atomic
from bqnpm_torch.data._files import decoding, existing_file
from bqnpm_torch.errors import InputError
from bqnpm_torch.optim import ProximalOptimizer
from bqnpm_torch.recon.problem import Stage

CHECKPOINT = "checkpoint.pt"
_VERSION = 1


@dataclass
class RunState:
    """Tensors and plain values only, so that it loads with ``weights_only=True``."""

    stage: int = 0
    #: What the stage was built from.
    previous: Tensor | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    #: What the stage came out as, to recognise it again.
    fingerprint: dict[str, Any] | None = None
    x: Tensor | None = None
    optimizer: dict[str, Any] | None = None
    stage_passes: float = 0.0
    earlier_iterations: int = 0
    backtracks: int = 0
    diagnostics: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    optimizer_seconds: float = 0.0
    monitor_seconds: float = 0.0
    work: dict[str, int] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)

    def save(self, folder: Path) -> None:
        with atomic(folder / CHECKPOINT) as scratch:
            torch.save({"version": _VERSION, **vars(self)}, scratch)

    @classmethod
    def load(cls, folder: Path, device: str | torch.device) -> "RunState":
        path = existing_file(folder / CHECKPOINT)
        with decoding(path, "a checkpoint"):
            saved = torch.load(path, map_location=device, weights_only=True)
            if saved.pop("version") > _VERSION:
                raise InputError(f"{path} was written by a newer release; upgrade bqnpm-torch")
            return cls(**saved)

    def check_same(self, current: dict[str, Any]) -> None:
        """Refuse to go on with other data or settings than the checkpoint's."""
        for name, saved in (self.fingerprint or {}).items():
            now = current.get(name)
            numbers = isinstance(saved, float) and isinstance(now, float)
            if not (math.isclose(saved, now or 0, rel_tol=1e-4) if numbers else saved == now):
                raise InputError(f"cannot resume: {name} was {saved!r}, and is now {now!r}")
        self.fingerprint = current


def fingerprint(stage: Stage, optimizer: ProximalOptimizer) -> dict[str, Any]:
    """Describe all that shapes the iterates, in terms that an error message can quote."""
    model, data = stage.misfit.model, stage.misfit.data
    ramp = torch.linspace(1, 2, len(data), device=data.device)
    skipped = ("params", "prior", "constraint", "tol")
    return {
        "the grid": repr(model.acquisition.grid),
        "the wavelength": float(model.acquisition.wavelength_m),
        "the number of views": len(data),
        "the data's checksum": float((data.abs().flatten(1).mean(1) * ramp).sum()),
        "the precision": str(stage.start.dtype),
        "the model": type(model).__name__,
        "the prior": type(stage.prior).__name__,
        "the prior's weight": 0.0 if stage.prior is None else stage.prior.weight,
        "the optimizer": type(optimizer).__name__,
    } | {name: value for name, value in optimizer.param_groups[0].items() if name not in skipped}

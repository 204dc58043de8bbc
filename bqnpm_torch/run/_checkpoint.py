"""Everything that a run needs to go on exactly as if it had never stopped."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch._files import decoding, existing_file
from bqnpm_torch.errors import InputError
from bqnpm_torch.run._saving import newest, saving

CHECKPOINT = "checkpoint.pt"
_VERSION = 4


@dataclass
class RunState:
    """Tensors and plain values only, so that it loads with ``weights_only=True``."""

    #: The version under which the run began, whose way of posing it keeps.
    begun_in: int = _VERSION
    stage: int = 0
    #: What the stage was built from.
    previous: Tensor | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    #: What was stated, to recognise the problem again before any stage is built.
    posed: dict[str, Any] | None = None
    #: How a wide frame is cut. Its tiles have their own files, and it has no stages.
    tiles: dict[str, Any] | None = None
    #: What the stage came out as, to recognise it again, and how closely it was being solved.
    fingerprint: dict[str, Any] | None = None
    accuracy: str | None = None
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
    #: What the stage's optimizer has warned of.
    warnings: list[str] = field(default_factory=list)

    def save(self, folder: Path) -> None:
        with saving(folder / CHECKPOINT) as scratch:
            torch.save({"version": _VERSION, **vars(self)}, scratch)

    @classmethod
    def load(cls, folder: Path, device: str | torch.device) -> "RunState":
        path = existing_file(newest(folder / CHECKPOINT))
        with decoding(path, "a checkpoint"):
            saved = torch.load(path, map_location=device, weights_only=True)
            if (version := saved.pop("version")) > _VERSION:
                raise InputError(f"{path} was written by a newer release; upgrade bqnpm-torch")
            state = cls(**{"begun_in": version} | saved)
        if version < 4:
            state._take_from_notes()
        return state

    def _take_from_notes(self) -> None:
        """Earlier versions kept these among the stages' notes, where a user's may lie too."""
        notes = self.notes
        notes |= notes.pop("_smoothing", {})
        self.posed = notes.pop("_posed", {})
        if stated := notes.pop("_stated", None):
            self.posed |= {name: was for name, was in stated.items() if name not in self.posed}
            if "tiling" in notes.get("_plan", ()):
                self.tiles = notes.pop("_plan")

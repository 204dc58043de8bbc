"""All that is known of a measurement between two minimisations."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._instrument import Calibration
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import describe, with_pupil
from bqnpm_torch.recon._level import Level, resample

#: A volume that leaves this much of the data unexplained is too poor to judge anything by.
ROUGH = 0.06
# A sample with a greater delay focuses the light, which no linear model foresees.
_WEAK_RAD = 2.0


class Search(NamedTuple):
    """What the linear fit of a scan found by trial, and a warm start need not seek again.

    Attributes:
        strength: The prior's, as a multiple of the noise.
        noise: That of the fit's residual.
        feet_m: The sample's lowest and highest z, as the coarse fit saw them.
        settled: Whether the fit came to rest.
    """

    strength: float
    noise: float
    feet_m: list[float]
    settled: bool


class Baseline(NamedTuple):
    """How the run that made a calibration began. Later runs compare themselves with it.

    Attributes:
        posed: The geometry, the optics and the settings, under names that a message can quote.
        misfit, excess, views: Those of its first state.
        dust: The flat indices of the pixels that were masked in every frame.
        feigned: For each way to read a background off the frames, what the sample alone shows.
    """

    posed: dict[str, Any]
    misfit: float
    excess: float
    views: list[int]
    dust: list[int]
    feigned: dict[str, Any]


_RECORDS: dict[str, Any] = {"search": Search, "baseline": Baseline}


@dataclass(frozen=True)
class State:
    """A volume, the microscope that it was seen through, and the level that it lies on.

    Attributes:
        recording: Of all views, with the calibrated microscope and the mask.
        views: The places in the stack of those in use.
        precision: Each view's inverse noise variance, as a share of the usual one.
        calibration: What was found, for the summary.
        z_range_m: The stated or found planes that bound the sample.
        weight: Of the prior, for cubic voxels and a loss of one half on an empty volume.
        misfit: What the volume leaves unexplained, as a share of the data.
        excess: The part of that which is not noise.
        model: The forward model's name.
        model_error: The multi-slice model's, if it was checked by a solve.
        revisions: The number of the round that it was last revised for.
        reweighted: Whether the prior spares the edges of the volume that a stage starts from.
        held: While a rival start is tried, the saved state that it must beat.
        guessed: Whether the background phase is a guess, as the frames show no bare medium.
        cleared: Whether an earlier run has ruled out the usual causes of a poor fit.
        start: What came of the earlier result that the run was to start from, for the summary.
        search, baseline: What a run that starts from this one needs.
    """

    recording: Recording
    views: list[int]
    precision: np.ndarray
    calibration: dict[str, Any]
    level: Level
    volume: Tensor
    z_range_m: tuple[float | None, float | None] = (None, None)
    weight: float = 0.0
    misfit: float = 0.0
    excess: float = 0.0
    model: str = ""
    model_error: float | None = None
    revisions: int = 0
    reweighted: bool = False
    held: dict[str, Any] | None = None
    guessed: bool = False
    cleared: bool = False
    start: str | None = None
    search: Search | None = None
    baseline: Baseline | None = None

    @property
    def rough(self) -> bool:
        return self.excess > ROUGH

    @property
    def strong(self) -> bool:
        return self.delay_rad > _WEAK_RAD

    @property
    def delay_rad(self) -> float:
        """The largest phase delay along z, or advance, against the usual one."""
        stack, grid, sums = self.recording.stack, self.level.grid, self.volume.real.sum(0)
        wavenumber = 2 * math.pi * stack.medium_index * grid.voxel_size_m / stack.wavelength_m
        return float((sums - sums.median()).abs().max()) * grid.aspect / (2 * wavenumber)

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def on(self, level: Level) -> Self:
        """Return the state with its volume on another level."""
        return self.but(level=level, volume=resample(self.volume, self.level, level))

    def behind(self, pupil: np.ndarray) -> Self:
        """Return the state with these coefficients of the pupil, also in its report."""
        recording = self.recording.behind(pupil)
        return self.but(recording=recording, calibration=with_pupil(self.calibration, recording))

    def saved(self) -> dict[str, Any]:
        """Return tensors on the host and plain values, which a checkpoint or a message can hold."""
        return vars(self) | {
            "recording": self.recording.saved(),
            "precision": torch.tensor(self.precision, device="cpu"),
            "level": self.level.saved(),
            "volume": self.volume.cpu(),
            **{name: record._asdict() for name in _RECORDS if (record := getattr(self, name))},
        }

    @classmethod
    def of(cls, found: Calibration, axis_px: float = 0.0) -> Self:
        """Return a calibration's coarse volume. It has moved the axis by ``axis_px``."""
        recording, names = found.estimate.recording, [group.name for group in found.groups]
        used = found.precision[recording.views]
        return cls(
            recording=recording.on_all_views(),
            views=recording.views.tolist(),
            precision=found.precision * np.isin(np.arange(len(found.precision)), recording.views),
            calibration=describe(recording, names, used, found.left_out, axis_px),
            level=Level(found.estimate.grid),
            volume=found.estimate.x,
            guessed=found.guessed,
        )

    @classmethod
    def restored(cls, saved: dict[str, Any], recording: Recording) -> Self:
        """Undo :meth:`saved`, given the recording as it was stated."""
        parts = {
            "recording": recording.restored(saved["recording"]),
            "precision": saved["precision"].cpu().numpy(),
            "level": Level.restored(saved["level"]),
            "volume": saved["volume"].to(recording.device),
        }
        return cls(**with_records(saved) | parts)


def with_records(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a saved state, or a part of one, with its records as objects again."""
    saved = dict(saved)
    if marks := saved.pop("marks", None):  # Checkpoints of version 3 kept all these in one dict.
        saved |= {"guessed": marks.get("guessed", False), "cleared": marks.get("sound", False)}
        saved["start"] = marks.get("start")
        for name, kind in _RECORDS.items():
            saved[name] = {key: marks[key] for key in kind._fields if key in marks}
    records = {name: kind(**saved[name]) for name, kind in _RECORDS.items() if saved.get(name)}
    return saved | dict.fromkeys(_RECORDS) | records

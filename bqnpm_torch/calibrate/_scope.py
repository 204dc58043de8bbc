"""What a calibration may assume and change."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bqnpm_torch.calibrate._recording import Recording


@dataclass(frozen=True)
class Scope:
    """It follows from the settings alone.

    Attributes:
        extent_m: Of the volume along each axis; ``may_widen`` if the sample needs more.
        groups: The names of the groups of parameters to fit. ``frames`` stands for bad frames and
            hot pixels, and ``spots`` for pixels that no volume explains.
        absorbing: ``None`` lets the data decide.
        withheld: Places in the stack of views that must not shape the volume.
    """

    extent_m: np.ndarray
    may_widen: bool
    lowest_index: float
    groups: Collection[str]
    absorbing: bool | None
    withheld: Sequence[int]

    def fits_pupil(self, recording: Recording) -> bool:
        """That takes whole fields and, as the search for spots does, a model of our own."""
        return "spots" in self.groups and recording.microscope.optics.detector.refocuses

    def without(self, groups: Collection[str]) -> Self:
        return replace(self, groups={*self.groups} - {*groups})

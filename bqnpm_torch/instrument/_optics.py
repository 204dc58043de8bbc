"""What is stated about a microscope."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bqnpm_torch._zernike import mode_names
from bqnpm_torch.data import FieldStack
from bqnpm_torch.instrument._detectors import Field, detector_of

# From this share of the aperture on, the pupil's edge cuts a beam's spectrum where it is strong.
_NEAR_EDGE = 0.9


@dataclass(frozen=True, eq=False)
class Optics:
    """What is stated about a microscope, under the names that a ``FieldStack`` gives it."""

    wavelength_m: float
    medium_index: float
    pixel_size_m: float
    na: float | None
    pixels: tuple[int, ...]
    focus_m: float
    tilt_rad: float
    rotation_rad: np.ndarray | None
    illumination: np.ndarray | None
    detector: Field

    @classmethod
    def of(cls, stack: FieldStack) -> Self:
        own: dict[str, Any] = {"pixels": stack.field.shape[1:], "detector": detector_of(stack)}
        names = [field.name for field in dataclasses.fields(cls) if field.name not in own]
        return cls(**own, **{name: getattr(stack, name) for name in names})

    @property
    def sine(self) -> float:
        """Of the steepest wave that the model's pupil passes."""
        return min((self.na or math.inf) / self.medium_index, 0.95)

    @property
    def n_views(self) -> int:
        geometry = self.illumination if self.rotation_rad is None else self.rotation_rad
        assert geometry is not None
        return len(geometry)

    @property
    def at_edge(self) -> bool:
        """Whether the images depend on just where the pupil ends."""
        if self.detector.sharp_edge or self.illumination is None:
            return self.detector.sharp_edge
        steepest = np.linalg.norm(self.illumination[:, 1:], axis=1).max()
        # No camera can be wider than the steepest wave that is modelled.
        modelled = self.na is not None and self.sine == self.na / self.medium_index
        return modelled and bool(steepest > _NEAR_EDGE * self.sine)

    @property
    def hidden_modes(self) -> np.ndarray:
        """Mark the pupil's modes that beams from its edge turn into a mere filter along z."""
        names = mode_names(len(self.pixels))
        ring = self.at_edge and len(self.pixels) == 2  # A scan along a line takes in all angles.
        return np.array([ring and "spherical" in name for name in names])

    @property
    def least_period(self) -> float:
        """In widths of a frame. From the pupil's edge, a field's tails cross the whole frame."""
        return 2.0 if self.at_edge and not self.detector.sharp_edge else 1.0

    def only(self, places: np.ndarray) -> Self:
        if self.rotation_rad is not None:
            return dataclasses.replace(self, rotation_rad=self.rotation_rad[places])
        assert self.illumination is not None
        return dataclasses.replace(self, illumination=self.illumination[places])

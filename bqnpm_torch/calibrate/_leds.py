"""Each LED's direction and brightness, and which LEDs do not light the pupil."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.data import FieldStack

# An LED stated within this factor of the aperture may still lie on the rim.
_RIM = 1.02
# The share of the pixels that is taken to show the bare background.
_QUIET_SHARE = 0.1
# Near the rim, a background that is in part this much darker than usual is no bright field.
_NEAR_RIM, _DARKER = 0.8, 0.5
# A view is left out whose misfit is so many times the median, and above a floor.
_OUTLIER, _OUTLIER_FLOOR = 2.0, 0.3
# A direction is changed only if that removes this share of the view's squared residual.
_WORTHWHILE = 0.02


@dataclass(frozen=True, eq=False)
class Leds:
    """What is believed of every LED of a stack.

    Attributes:
        beams: ``(views, image axes)``: the direction cosines across the axis.
        gain: The amplitude of the bare background.
        dark: Views lit from outside the pupil, or from across its rim.
        unfit: Views that the volume cannot explain.
    """

    beams: np.ndarray
    gain: np.ndarray
    dark: tuple[int, ...] = ()
    unfit: tuple[int, ...] = ()

    @property
    def used(self) -> list[int]:
        return [view for view in range(len(self.gain)) if view not in self.dark + self.unfit]

    @property
    def directions(self) -> np.ndarray:
        return np.column_stack([np.sqrt(1 - np.square(self.beams).sum(1)), self.beams])

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def saved(self) -> list[Any]:
        """Return what a checkpoint can hold."""
        return [self.beams.tolist(), self.gain.tolist(), list(self.dark), list(self.unfit)]

    @classmethod
    def restored(cls, saved: Sequence[Any]) -> Self:
        return cls(np.array(saved[0]), np.array(saved[1]), tuple(saved[2]), tuple(saved[3]))


def rim_of(stack: FieldStack) -> float:
    """Return the sine of the steepest wave that the model's pupil passes."""
    return min((stack.na or math.inf) / stack.medium_index, 0.95)


def first_look(stack: FieldStack, withheld: Sequence[int], calibrate: bool) -> Leds:
    """Find the dark-field LEDs and the others' brightness, from pixels that no LED changes."""
    assert stack.illumination is not None and stack.intensity is not None
    beams, count = stack.illumination[:, 1:], len(stack.field)
    sines = np.linalg.norm(beams, axis=1) / rim_of(stack)
    dark, gain = sines > _RIM, np.ones(count)
    trusted = [view for view in np.flatnonzero(~dark) if view not in withheld]
    if calibrate and len(trusted) > 2:
        step = max(1, stack.intensity[0].size >> 16)
        images = stack.intensity.reshape(count, -1)[:, ::step]
        means = images.mean(1).clip(min=1e-30)
        images = images / means[:, None]
        typical = np.median(images[trusted], 0)
        change = np.median(np.abs(images[trusted] - typical), 0) / typical.clip(min=1e-30)
        change[typical <= 0] = np.inf
        quiet = np.argsort(change)[: math.ceil(_QUIET_SHARE * len(change))]
        low = np.percentile(images[:, quiet] / typical[quiet], 15, axis=1)
        dark |= (sines > _NEAR_RIM) & (low < _DARKER)
        gain = np.sqrt(np.median(typical[quiet]) * means.astype(float))
        gain[list(withheld)] = np.median(gain[trusted])
    return Leds(_inside(beams, rim_of(stack)), gain, tuple(np.flatnonzero(dark).tolist()))


Predictor = Callable[[Tensor], Tensor]


def refine(
    stack: FieldStack,
    leds: Leds,
    withheld: Sequence[int],
    predictor: Callable[[Leds], Predictor],
    step: float,
) -> Leds:
    """Take one Gauss-Newton step in each LED's direction and brightness, at a fixed volume.

    A withheld LED's image is not looked at: it moves as the array does as a whole.

    Args:
        predictor: Makes what returns the amplitudes of given views, under such LEDs.
        step: Of the finite differences, in the direction cosines.
    """
    assert stack.illumination is not None
    fitted = [view for view in leds.used if view not in withheld]
    inwards = np.where(leds.beams > 0, -step, step)
    axes = np.eye(leds.beams.shape[1])
    here, *beside = (predictor(leds.but(beams=leds.beams + inwards * a)) for a in (0, *axes))
    beams, gain, costs = leds.beams.copy(), leds.gain.copy(), {}
    for view in fitted:
        measured, base = _valid(stack, view), _valid(stack, view, here)
        gain[view], costs[view] = _scaled(base, measured)
        slopes = [_valid(stack, view, other) - base for other in beside]
        design = np.column_stack([base, *slopes])
        solution = np.linalg.lstsq(design.T @ design, design.T @ measured, rcond=None)[0]
        beams[view] += solution[1:] / solution[0] * inwards[view]
    beams = _inside(beams, rim_of(stack))
    moved, misfits = predictor(leds.but(beams=beams)), {}
    for view in fitted:
        measured = _valid(stack, view)
        scale, cost = _scaled(_valid(stack, view, moved), measured)
        if cost < (1 - _WORTHWHILE) * costs[view]:
            gain[view], costs[view] = scale, cost
        else:
            beams[view] = leds.beams[view]
        misfits[view] = math.sqrt(costs[view] / len(measured)) / gain[view]
    if withheld:
        stated = np.column_stack([np.ones(len(beams)), stack.illumination[:, 1:]])
        affine = np.linalg.lstsq(stated[fitted], (beams - stated[:, 1:])[fitted], rcond=1e-3)[0]
        beams[list(withheld)] = (stated[:, 1:] + stated @ affine)[list(withheld)]
        gain[list(withheld)] = np.median(gain[fitted])
    signal = np.median([np.std(_valid(stack, view)) / gain[view] for view in fitted])
    limit = max(_OUTLIER * np.median(list(misfits.values())), _OUTLIER_FLOOR * signal)
    unfit = leds.unfit + tuple(view for view in fitted if not misfits[view] <= limit)
    return leds.but(beams=_inside(beams, rim_of(stack)), gain=gain, unfit=tuple(sorted(unfit)))


def widest_feature_m(stack: FieldStack, beams: np.ndarray) -> float:
    """Return the longest period of the phase that these LEDs show, in the worst direction.

    A weak phase grating shows in the intensity once one of its two orders misses the pupil.
    """
    turn = np.linspace(0, np.pi, 36, endpoint=False)
    ways = np.stack([np.sin(turn), np.cos(turn)]) if beams.shape[1] == 2 else np.ones((1, 1))
    along, room = np.abs(beams @ ways), rim_of(stack) ** 2 - np.square(beams).sum(1, keepdims=True)
    lowest = (np.sqrt(along**2 + room.clip(min=0)) - along).min(0).max()
    return stack.wavelength_m / stack.medium_index / max(float(lowest), 1e-12)


def _inside(beams: np.ndarray, rim: float) -> np.ndarray:
    """A bright field proves that the beam passes the pupil."""
    return beams / np.maximum(1, np.linalg.norm(beams, axis=1, keepdims=True) / (0.9999 * rim))


def _valid(stack: FieldStack, view: int, predict: Predictor | None = None) -> np.ndarray:
    """Return a view's measured or predicted amplitudes, at its valid pixels."""
    image = stack.field[view].real if predict is None else predict(torch.tensor([view]))[0].cpu()
    values = np.asarray(image).astype(float)
    return values.ravel() if stack.mask is None else values[stack.mask[view]]


def _scaled(predicted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """Return the best factor on ``predicted``, and the squared residual that it leaves."""
    scale = max(float(predicted @ measured / (predicted @ predicted)), 1e-15)
    return scale, float(np.square(scale * predicted - measured).sum())

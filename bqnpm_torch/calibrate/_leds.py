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
_NEAR_RIM, _DARKER, _RING = 0.8, 0.5, 0.03
# A frame this much darker than the typical one had no light.
_BLACK = 0.03
# A view is left out whose misfit is so many times the median, and above a floor.
_OUTLIER, _OUTLIER_FLOOR = 2.0, 0.5
# The floor at first: views from the rim, which alone show the broad phase, are the last to fit.
_EARLY_FLOOR = 0.9
# A direction is changed only if that removes this share of the view's squared residual, and so
# many pixels' worth beyond that, which chance could.
_WORTHWHILE, _CHANCE_PIXELS = 0.02, 50
# The longest move, in steps of the finite differences.
_FARTHEST = 4


@dataclass(frozen=True, eq=False)
class Leds:
    """What is believed of every LED of a stack.

    Attributes:
        beams: ``(views, image axes)``: the direction cosines across the axis.
        gain: The amplitude of the bare background.
        dark: Views lit from outside the pupil, from across its rim, or not at all.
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
    means = stack.intensity.reshape(count, -1).mean(1)
    dark |= means <= _BLACK * np.median(means if dark.all() else means[~dark])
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
        low, middle = np.percentile(images[:, quiet] / typical[quiet], [15, 50], axis=1)
        # From the rim a strong phase casts a shadow too, but then under every LED of that ring.
        usual = np.array([np.percentile(low[np.abs(sines - sine) < _RING], 75) for sine in sines])
        dark |= (sines > _NEAR_RIM) & ((low < _DARKER * usual) | (middle < _DARKER))
        gain = np.sqrt(np.median(typical[quiet]) * means.astype(float))
    return Leds(_inside(beams, rim_of(stack)), gain, tuple(np.flatnonzero(dark).tolist()))


Predictor = Callable[[Tensor], Tensor]


def refine(
    stack: FieldStack,
    leds: Leds,
    withheld: Sequence[int],
    predictor: Callable[[Leds], Predictor],
    step: float,
    early: bool,
) -> Leds:
    """Take one Gauss-Newton step in each LED's direction and brightness, at a fixed volume.

    A withheld LED's image is not looked at: it moves as the array does as a whole. A view that
    was unfit is judged anew.

    Args:
        predictor: Makes what returns the amplitudes of given views, under such LEDs.
        step: Of the finite differences, in the direction cosines.
        early: The volume is still rough.
    """
    assert stack.illumination is not None
    fitted = [view for view in range(len(leds.gain)) if view not in (*leds.dark, *withheld)]
    inwards = np.where(leds.beams > 0, -step, step)
    axes = np.eye(leds.beams.shape[1])
    here, *beside = (predictor(leds.but(beams=leds.beams + inwards * a)) for a in (0, *axes))
    beams, gain, costs, errors, signals = leds.beams.copy(), leds.gain.copy(), {}, {}, {}
    for view in fitted:
        measured, base = _valid(stack, view), _valid(stack, view, here)
        gain[view], signals[view] = base @ measured / (base @ base), measured.std()
        errors[view] = np.sqrt(np.square(gain[view] * base - measured).mean())
        costs[view] = _regressed(measured, base)[1]
        slopes = [_valid(stack, view, other) - base for other in beside]
        weights = _regressed(measured, base, *slopes)[0]
        beams[view] += (weights[2:] / gain[view]).clip(-_FARTHEST, _FARTHEST) * inwards[view]
    beams = _inside(beams, rim_of(stack))
    moved = predictor(leds.but(beams=beams))
    for view in fitted:
        measured = _valid(stack, view)
        cost = _regressed(measured, _valid(stack, view, moved))[1]
        if not cost < (1 - _WORTHWHILE - _CHANCE_PIXELS / len(measured)) * costs[view]:
            beams[view] = leds.beams[view]
    if withheld:
        stated = np.column_stack([np.ones(len(beams)), stack.illumination[:, 1:]])
        affine = np.linalg.lstsq(stated[fitted], (beams - stated[:, 1:])[fitted], rcond=1e-3)[0]
        beams[list(withheld)] = (stated[:, 1:] + stated @ affine)[list(withheld)]
    sizes = np.array([(errors[view] / gain[view], signals[view] / gain[view]) for view in fitted])
    unfit = tuple(fitted[i] for i in outliers(sizes[:, 0], sizes[:, 1], early))
    return leds.but(beams=_inside(beams, rim_of(stack)), gain=gain, unfit=unfit)


def outliers(errors: np.ndarray, signals: np.ndarray, early: bool = False) -> np.ndarray:
    """Return the places of the views whose residual stands out, both as it is and as a share."""
    shares = errors / signals.clip(min=1e-12)
    most = max(_OUTLIER * np.median(shares), _EARLY_FLOOR if early else _OUTLIER_FLOOR)
    return np.flatnonzero((errors > _OUTLIER * np.median(errors)) & (shares > most))


def widest_feature_m(stack: FieldStack, beams: np.ndarray, absorbs: bool) -> float:
    """Return the longest period of the phase that these LEDs show, in the worst direction.

    A weak phase grating shows in the intensity once one of its two orders misses the pupil. To
    tell it from absorption, that must happen to each order.
    """
    turn = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    ways = np.stack([np.sin(turn), np.cos(turn)]) if beams.shape[1] == 2 else np.array([[1, -1]])
    along = beams @ ways if absorbs else np.abs(beams @ ways)
    room = rim_of(stack) ** 2 - np.square(beams).sum(1, keepdims=True)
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


def _regressed(measured: np.ndarray, *images: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best weights on a constant and ``images``, and the squared residual.

    With the constant, a volume that is still too faint does not pass for a wrong direction.
    """
    design = np.column_stack([np.ones(len(measured)), images[0] - 1, *images[1:]])
    weights = np.linalg.lstsq(design.T @ design, design.T @ measured, rcond=None)[0]
    return weights, float(np.square(design @ weights - measured).sum())

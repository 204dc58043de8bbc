"""Each LED's direction and brightness, and which LEDs do not light the pupil."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from bqnpm_torch.calibrate._noise import typical_power
from bqnpm_torch.calibrate._recording import Recording

# An LED stated within this factor of the aperture may still lie on the pupil's edge.
_EDGE = 1.02
# The share of the pixels that is taken to show the bare background.
_QUIET_SHARE = 0.1
# Near the edge, a background that is in part this much darker than usual is no bright field.
_NEAR_EDGE, _DARKER, _RING = 0.8, 0.5, 0.03
# A frame this much darker than the typical one had no light.
_BLACK = 0.03
# A view is left out whose misfit is so many times the median, and above a floor.
_OUTLIER, _OUTLIER_FLOOR = 2.0, 0.5
# The floor at first: views from the edge, which alone show the broad phase, are the last to fit.
_EARLY_FLOOR = 0.9
# A direction is changed only if that removes this share of the view's squared residual, and so
# many pixels' worth beyond that, which chance could.
_WORTHWHILE, _CHANCE_PIXELS = 0.02, 50
# The longest move, in steps of the finite differences.
_FARTHEST = 4
_BATCH = 16
# Beyond this share of the aperture a broad phase shows, and changes an image's mean.
_FROM_EDGE = 0.95
# A view counts in full unless its residual is this many times the typical one; or, before there is
# any, unless its image varies that many times as much.
_NOISIER, _STRONGER = 1.5, 2.5


def first_look(
    recording: Recording, withheld: Sequence[int], calibrate: bool
) -> tuple[Recording, np.ndarray, np.ndarray]:
    """Find each LED's brightness from pixels that no LED changes, and mark the bright fields.

    Also mark those other images from near the pupil's edge that a strong phase may have darkened.
    """
    microscope, count = recording.microscope, len(recording.views)
    sines = np.linalg.norm(microscope.beams, axis=1) / microscope.optics.sine
    images = np.square(recording.fields().real.reshape(count, -1))
    images = images[:, :: max(1, images.shape[1] >> 16)]
    dark, gain, means = sines > _EDGE, np.ones(count), images.mean(1)
    dark |= means <= _BLACK * np.median(means if dark.all() else means[~dark])
    dim = np.zeros(count, bool)
    trusted = [view for view in np.flatnonzero(~dark) if view not in withheld]
    if calibrate and len(trusted) > 2:
        images = images / means[:, None]
        typical = np.median(images[trusted], 0)
        change = np.median(np.abs(images[trusted] - typical), 0) / typical
        if recording.mask is not None:  # A filled gap only repeats its neighbours.
            seen = recording.mask.reshape(count, -1)[trusted].mean(0) > 0.5
            change[~seen[:: max(1, len(seen) >> 16)]] = np.inf
        change[typical < _BLACK] = np.inf
        quiet = np.argsort(change)[: math.ceil(_QUIET_SHARE * len(change))]
        low, middle = np.percentile(images[:, quiet] / typical[quiet], [15, 50], axis=1)
        # From the edge a strong phase casts a shadow too, but then under every LED of that ring.
        usual = np.array([np.percentile(low[np.abs(sines - sine) < _RING], 75) for sine in sines])
        dim = ~dark & (sines > _NEAR_EDGE) & ((low < _DARKER * usual) | (middle < _DARKER))
        gain = np.sqrt(np.median(typical[quiet]) * means.astype(float))
    return with_leds(recording, microscope.beams, gain), ~dark & ~dim, dim


def from_edge(recording: Recording) -> np.ndarray:
    """Mark the views whose beams pass near the pupil's edge."""
    microscope = recording.microscope
    return np.linalg.norm(microscope.beams, axis=1) > _FROM_EDGE * microscope.optics.sine


def first_precisions(recording: Recording) -> np.ndarray:
    """Return how much each view counts, so that a few spoilt images cannot outweigh the rest."""
    sizes = recording.fields().real.reshape(len(recording.views), -1).std(1)
    return np.where(from_edge(recording), 1, _capped(sizes, _STRONGER))


def _capped(sizes: np.ndarray, most: float) -> np.ndarray:
    """Return the factors on their squares that hold them to ``most`` times their median."""
    most = most * float(np.median(sizes)) + 1e-12
    return np.square(most / sizes.clip(min=most))


def with_leds(recording: Recording, beams: np.ndarray, gain: np.ndarray) -> Recording:
    """Take all views' direction cosines, and the amplitudes of their bare backgrounds."""
    microscope = recording.microscope
    # A bright field proves that the beam passes the pupil.
    beyond = np.linalg.norm(beams, axis=1, keepdims=True) / (0.9999 * microscope.optics.sine)
    stated = microscope.beams - microscope["beam"]
    values = {"beam": beams / np.maximum(1, beyond) - stated, "gain": np.log(gain.clip(min=1e-9))}
    return recording.but(values=microscope.values() | values)


def refine(
    recording: Recording,
    fitted: list[int],
    withheld: Sequence[int],
    predict: Callable[[Recording], np.ndarray],
    step: float,
    early: bool,
) -> tuple[Recording, np.ndarray, list[int]]:
    """Take one Gauss-Newton step in each LED's direction and brightness, at a fixed volume.

    A withheld LED's image is not looked at: it is moved by the affine map that fits the others.

    Args:
        recording: Of all views.
        fitted: The views to look at.
        predict: Returns the amplitudes of a recording's views, under its LEDs.
        step: Of the finite differences, in the direction cosines.
        early: The volume is still rough.

    Returns:
        The recording, each fitted view's precision, and the views that the volume cannot explain.
    """
    stack, before = recording.stack, recording.microscope.beams
    beams, gain = before.copy(), np.exp(recording.microscope["gain"])
    inwards, axes = np.where(before > 0, -step, step), np.eye(before.shape[1])
    sizes = []
    for batch in np.array_split(fitted, math.ceil(len(fitted) / _BATCH)):
        some = recording.only(batch)
        predicted = (predict(some.plus({"beam": inwards[batch] * axis})) for axis in (0, *axes))
        for view, *images in zip(batch, stack.field[batch].real, *predicted, strict=True):
            valid = ... if recording.mask is None else recording.mask[view]
            measured, base, *others = (image[valid].ravel().astype(float) for image in images)
            gain[view] = base @ measured / (base @ base)
            sizes.append((np.sqrt(np.square(gain[view] * base - measured).mean()), measured.std()))
            share = 1 - _WORTHWHILE - _CHANCE_PIXELS / len(measured)
            weights, left = _regressed(measured, base, *(other - base for other in others))
            if left < share * _regressed(measured, base)[1]:
                steps = (weights[2:] / gain[view]).clip(-_FARTHEST, _FARTHEST)
                beams[view] += steps * inwards[view]
    if withheld:
        changes = with_leds(recording, beams, gain).microscope["beam"]
        stated = np.column_stack([np.ones(len(beams)), before - recording.microscope["beam"]])
        affine = np.linalg.lstsq(stated[fitted], changes[fitted], rcond=1e-3)[0]
        beams[list(withheld)] = (stated[:, 1:] + stated @ affine)[list(withheld)]
    errors, signals = np.transpose(sizes) / gain[fitted]
    unfit = [fitted[i] for i in outliers(errors, signals, early)]
    # A strong image leaves more at first, and is no noisier for that.
    precision = np.maximum(*(_capped(e, _NOISIER) for e in (errors, errors / (signals + 1e-12))))
    return with_leds(recording, beams, gain), precision, unfit


def outliers(errors: np.ndarray, signals: np.ndarray, early: bool = False) -> np.ndarray:
    """Return the places of the views whose residual stands out, both as it is and as a share."""
    shares = errors / signals.clip(min=1e-12)
    most = max(_OUTLIER * np.median(shares), _EARLY_FLOOR if early else _OUTLIER_FLOOR)
    return np.flatnonzero((errors > _OUTLIER * np.median(errors)) & (shares > most))


def widest_feature_m(recording: Recording, absorbs: bool) -> float:
    """Return the longest period of the phase that these LEDs show, in the worst direction.

    A weak phase grating shows in the intensity once one of its two orders misses the pupil. To
    tell it from absorption, that must happen to each order.
    """
    optics, beams = recording.microscope.optics, recording.microscope.beams
    turn = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    ways = np.stack([np.sin(turn), np.cos(turn)]) if beams.shape[1] == 2 else np.array([[1, -1]])
    along = beams @ ways if absorbs else np.abs(beams @ ways)
    room = optics.sine**2 - np.square(beams).sum(1, keepdims=True)
    lowest = (np.sqrt(along**2 + room.clip(min=0)) - along).min(0).max()
    return optics.wavelength_m / optics.medium_index / max(float(lowest), 1e-12)


def noise_level(recording: Recording) -> float:
    """Return the noise's norm over the signal's, from the highest tenth of the frequencies."""
    few = recording.only(np.arange(0, count := len(recording.views), math.ceil(count / 8)))
    images, shape = few.fields().real - 1.0, few.pixels
    axes = tuple(range(1, images.ndim))
    if (valid := few.valid) is not None:  # The edge of a gap would pass for noise.
        from scipy.ndimage import gaussian_filter  # Slow to import, and seldom needed.

        near, share = (gaussian_filter(a * 1.0, 1.0, axes=axes) for a in (images * valid, valid))
        images = np.where(valid, images, near / (share + 1e-3))
    taper = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in shape)))
    radius = sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape)))
    power = np.abs(np.fft.fftn(images * taper, axes=axes)) ** 2 / np.sum(np.square(taper))
    highest = power[:, radius >= np.quantile(radius, 0.9)]
    variance = typical_power(torch.from_numpy(highest.ravel()), 0.5)
    return math.sqrt(variance / (np.mean(np.square(images)) or 1.0))


def _regressed(measured: np.ndarray, *images: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best weights on a constant and ``images``, and the squared residual.

    With the constant, a volume that is still too faint does not pass for a wrong direction.
    """
    design = np.stack([np.ones(len(measured)), images[0] - 1, *images[1:]])
    weights = np.linalg.lstsq(design @ design.T, design @ measured, rcond=None)[0]
    return weights, float(np.square(weights @ design - measured).sum())

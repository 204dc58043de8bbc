"""Cheap first guesses: a frame's background from its border, and its shift from its centroid."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bqnpm_torch.calibrate._groups import Group, LeastSquares
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.data._pixels import border
from bqnpm_torch.instrument._microscope import positions
from bqnpm_torch.instrument._parameters import Column

_REWEIGHTINGS = 8
# The sample is where the phase exceeds this share of its peak.
_SAMPLE = 0.15
# It reaches the border if the phase there varies by this share of its range, in so many frames.
_SLOPE, _OFTEN = 0.15, 0.1
_CENTROID_PX = 0.2
# A frame shows the medium if this share of it is a plane. As shares of the phase's peak: how flat
# that is, and how far the fringes of diffraction reach below it.
_MEDIUM, _FLAT, _FRINGES = 1 / 4, 0.03, 0.2


def flattened(
    recording: Recording, logs: np.ndarray, binning: float, at_border: dict[str, np.ndarray]
) -> tuple[Recording, np.ndarray, bool]:
    """Return the recording and its binned ``logs`` without their background.

    The last value says whether the sample fills the frames, so that this is only a guess.
    """

    def without(background: dict[str, np.ndarray]) -> tuple[Recording, np.ndarray]:
        plane = recording.plus(unbinned(background, binning))
        return plane, logs - plane.microscope.background(binning)

    plane, flat = without(at_border)
    reached = covered(flat.imag)
    # A border that runs along the top of a neighbouring cell looks empty, and lies too high.
    sunken = -np.median(np.quantile(flat.imag.reshape(len(flat), -1), 0.1, axis=1))
    if (reached or sunken > _FRINGES * flat.imag.std()) and (medium := medium_background(logs)):
        other, bare = without(medium)
        # The lowest phase lies in the troughs of the fringes, so the border is kept if it agrees.
        if np.linalg.norm(bare - flat) > _FRINGES * np.linalg.norm(bare):
            return other, bare, False
    return plane, flat, reached


def unbinned(background: dict[str, np.ndarray], binning: float) -> dict[str, np.ndarray]:
    """Return a background that was fitted to binned images, with its ramp per original pixel."""
    return background | {"ramp": background["ramp"] / binning}


def border_background(logs: np.ndarray, axes: str) -> dict[str, np.ndarray]:
    """Fit a plane to the phase along each frame's border, and a level to the amplitude there.

    Where the sample covers a part of the border, the fit follows the rest.
    """
    edge = border(logs.shape[1:])
    values = logs[:, edge]
    weights = np.ones(values.shape)
    for _ in range(_REWEIGHTINGS):
        plane, left = fit_plane(values.imag, edge, weights)
        scale = 3 * np.median(np.abs(left), axis=1, keepdims=True) + 1e-9
        weights = 1 / (1 + (left / scale) ** 2)
    return plane | {"gain": np.median(values.real, axis=1)}


def medium_background(logs: np.ndarray) -> dict[str, np.ndarray] | None:
    """Return the background of frames that show the bare medium anywhere, or else ``None``.

    The medium is a plane that the rest of the phase rises from.
    """
    smooth, some = _smooth(logs), np.zeros(logs.shape[1:], bool)
    some[tuple(slice(None, None, 1 + some.size // 64**2) for _ in some.shape)] = True
    values = smooth[:, some]
    medium = np.ones(values.shape, bool)
    for step in range(2 * _REWEIGHTINGS):
        plane, left = fit_plane(values.imag, some, medium + 1e-9)
        rank = left if step < _REWEIGHTINGS else np.abs(left)
        limit = np.quantile(rank, _MEDIUM, axis=1, keepdims=True)
        medium = rank <= limit
    noise = np.median(np.abs((logs - smooth).imag[:, some])) / 3 ** (some.ndim / 2)
    peak, lowest = np.median(left.max(1)), np.median(left.min(1))
    if np.median(limit) > _FLAT * peak + noise or -lowest > _FRINGES * peak + 5 * noise:
        return None
    return plane | {"gain": (values.real * medium).sum(1) / medium.sum(1)}


def fit_plane(
    phase: np.ndarray, pixels: np.ndarray, weights: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each frame's plane through the ``phase`` at the marked ``pixels``, and the rest."""
    places = [np.broadcast_to(p, pixels.shape)[pixels] for p in positions(pixels.shape)]
    design = np.column_stack([np.ones(pixels.sum()), *places])
    weighted = weights[:, None] * design.T
    plane = (np.linalg.pinv(weighted @ design) @ (weighted @ phase[..., None]))[..., 0]
    return {"offset": plane[:, 0], "ramp": plane[:, 1:]}, phase - plane @ design.T


def _smooth(images: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(images, [1, *[3] * (images.ndim - 1)], mode="nearest")


def border_level(logs: np.ndarray) -> dict[str, np.ndarray]:
    """Take the lowest part of each frame's border for the medium, and assume no ramp."""
    values = logs[:, border(logs.shape[1:])]
    return {"gain": np.median(values.real, 1), "offset": np.quantile(values.imag, 0.1, axis=1)}


def matched_background(
    fields: np.ndarray, predicted: np.ndarray, axes: str
) -> dict[str, np.ndarray]:
    """Return the background that makes each predicted field most like the measured one."""
    product, across, ramps = fields * predicted.conj(), tuple(range(1, 1 + len(axes))), []
    for axis, place in zip(across, positions(fields.shape[1:]), strict=True):
        lines, lag = np.moveaxis(product, axis, 1), max(1, fields.shape[axis] // 3)
        ramp = np.angle((lines[:, lag:] * lines[:, :-lag].conj()).sum(across, keepdims=True)) / lag
        ramps.append(ramp.ravel())
        product = product * np.exp(-1j * ramp * place)
    gain = np.log(np.abs(product).sum(across) / np.square(np.abs(predicted)).sum(across))
    return {"ramp": np.stack(ramps, 1), "offset": np.angle(product.sum(across)), "gain": gain}


def covered(phase: np.ndarray) -> bool:
    """Whether the sample reaches the border, where a flattened phase then slopes or bulges."""
    smooth = _smooth(phase)
    peak = np.median(np.ptp(smooth.reshape(len(phase), -1), axis=1))
    limit = _SLOPE * peak + 3 * np.median(np.abs(phase - smooth))
    reached = np.zeros(len(phase), bool)
    for axis in range(1, phase.ndim):
        if (count := phase.shape[axis]) >= 12:
            lines, depth = np.moveaxis(smooth, axis, 1), max(4, count // 12)
            for strip in lines[:, :depth], lines[:, -depth:]:
                reached |= np.ptp(strip.reshape(len(phase), -1), axis=1) > limit
    return bool(reached.mean() > _OFTEN)


def centroid_shifts(
    phase: np.ndarray, binning: float, groups: Sequence[Group], moves: np.ndarray
) -> tuple[Sequence[Column], np.ndarray]:
    """Return the shifts that make the phase's centroid move as a fixed point of the sample does.

    They come as columns, and a table of their values.

    Args:
        moves: How such a point shifts in each frame, per unit of each of its coordinates.
    """
    columns = groups[0].columns
    place = Group("place", columns, 1e3 * max(f.size for f in groups), 0.0, moves)
    gram = np.tile(np.eye(len(columns)) / _CENTROID_PX**2, (len(phase), 1, 1))
    fit = LeastSquares([*groups, place], columns, gram)
    seen = _centroids(phase, binning) / _CENTROID_PX**2
    return columns, fit(seen)[0] - (moves @ fit.amounts(seen)["place"]).T


def _centroids(phase: np.ndarray, binning: float) -> np.ndarray:
    """Return ``(views, image axes)``: the centre of the phase's mass, in unbinned pixels."""
    mass = np.abs(phase)
    mass = np.maximum(mass - _SAMPLE * np.median(mass.reshape(len(mass), -1).max(1)), 0) + 1e-12
    axes = tuple(range(1, phase.ndim))
    moments = [(mass * place).sum(axes) for place in positions(phase.shape[1:], binning)]
    return np.stack(moments, 1) / mass.sum(axes)[:, None]

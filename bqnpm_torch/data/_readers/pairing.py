"""Which background goes with each hologram, and how far their carriers drifted apart.

Frequencies are in fringes, which are cycles across the image, as y, x.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bqnpm_torch.data._readers import fringes
from bqnpm_torch.data._readers.frames import read_frames
from bqnpm_torch.data._readers.report import Report, listing
from bqnpm_torch.data._readers.stored import Stored
from bqnpm_torch.errors import InputError

# A sample that covers the border moves a carrier by less than the second of these.
_ALIKE, _APART = 0.15, 0.5
# A tilt is believed if so much of the border lies on it, and so many times more than on none.
_SUPPORT, _MORE_SUPPORT = 0.6, 1.5
_ON_PLANE_RAD = 0.1
_PATCHES, _PROBES = 20, 12


class Pairs(NamedTuple):
    """For each view, its background and its carrier's offset from that one's.

    Attributes:
        drift: The part of the offset that all views share, which is the reference's.
        stray: The rest, which is the beam's.
    """

    order: np.ndarray
    drift: np.ndarray
    stray: np.ndarray


def pair(
    holograms: Stored,
    backgrounds: Stored,
    carriers: np.ndarray,
    flat: np.ndarray | float,
    pupil: float,
    scanned: bool,
) -> Pairs:
    """Take the backgrounds' ``carriers`` and the ``pupil`` in cycles per pixel."""
    (views, *shape), centre = holograms.shape, carriers.mean(axis=0)
    reach = np.linalg.norm(carriers - centre, axis=1).max() + pupil / 3

    def measured(stack: Stored) -> tuple[np.ndarray, np.ndarray]:
        found = [fringes.border_carrier(image, flat, centre, reach) for image in each(stack)]
        return np.array([at for at, _ in found]) * shape, np.array([share for _, share in found])

    (empty, pure), (seen, purity) = measured(backgrounds), measured(holograms)
    # A border that the sample covers, or that is dark, tells nothing.
    clear = (purity > 0.25 * np.median(pure)) & (np.median(pure) > 0.1)
    order, stray = np.arange(views) % len(empty), np.zeros((views, 2))
    if len(empty) not in (1, views) and not (scanned and clear.all()):
        raise InputError(
            f"there are {len(empty)} backgrounds for {views} holograms, and their fringes do "
            "not tell which go together; give one in all, or one per view"
        )
    if not clear.any():
        return Pairs(order, np.zeros(2), stray)
    if scanned:
        order = _matched(seen, empty, order, clear)
    offsets = seen - empty[order]

    patches = _Patches(shape, centre)

    def tilt(chosen: np.ndarray, known: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Return the offset of these views beyond the ``known`` one, given a ``rough`` value."""
        total = np.zeros(len(patches.places), complex)
        for view, background in zip(chosen, order[chosen], strict=True):
            carrier = carriers[background]
            own = patches.field(_one(holograms, view) * flat, carrier + (known + rough) / shape)
            ratio = own * patches.field(_one(backgrounds, background) * flat, carrier).conj()
            total += np.exp(1j * (np.angle(ratio) - np.angle(ratio.sum())))
        return _believed(np.angle(total), patches.places, rough)

    rough = np.median(offsets[clear], axis=0)
    misses = np.linalg.norm(offsets - rough, axis=1)
    usual = np.flatnonzero(clear & (misses <= max(_APART, misses[clear].min())))
    drift = tilt(usual[:: max(1, len(usual) // _PROBES)], np.zeros(2), rough)
    for view in np.flatnonzero(clear & (misses > _APART)):
        stray[view] = tilt(np.array([view]), drift, offsets[view] - drift)
    return Pairs(order, drift, stray * (np.linalg.norm(stray, axis=1, keepdims=True) > _APART))


def tell(pairs: Pairs, backgrounds: int, report: Report) -> None:
    order, drift, stray = pairs
    if backgrounds == len(order) and (moved := np.flatnonzero(order != range(len(order)))).size:
        report.warnings.append(
            f"the backgrounds are in another order than the holograms, so {moved.size} views "
            f"got the one with their own carrier, such as background {order[moved[0]]} for "
            f"view {moved[0]}; check that any list of directions follows the holograms"
        )
    if stray.any():
        report.warn_of_damage(
            f"the fringes of the views [{listing(np.flatnonzero(stray.any(axis=1)), 6)}] "
            f"differ from every background's, by up to {np.abs(stray).max():.1f} across the "
            "image, so their own carriers were used; take the backgrounds again"
        )
    if drift.any():
        report.notes.append(
            f"The reference drifted by {np.linalg.norm(drift):.2f} fringes across the image "
            "since the backgrounds, which was taken out"
        )


def each(stack: Stored) -> Iterator[np.ndarray]:
    frames = read_frames({"image": stack}, range(stack.shape[0]))
    return (fringes.filled(frame["image"]) for frame in frames)


def _one(stack: Stored, index: int) -> np.ndarray:
    image = fringes.filled(stack.read(slice(index, index + 1))[0])
    return image - image.mean()


def _matched(
    seen: np.ndarray, empty: np.ndarray, order: np.ndarray, clear: np.ndarray
) -> np.ndarray:
    """Return the background nearest to each carrier, allowing for a drift that all share.

    The files' own ``order`` stays unless another is clearly better for the ``clear`` views.
    """
    offsets = (seen - empty[order])[clear]
    drift = np.median(offsets, axis=0)
    if np.linalg.norm(offsets - drift, axis=1).max() < _APART:
        return order
    # The first view goes with some background, and the drift is seldom large.
    guesses = sorted(seen[clear][0] - empty, key=lambda guess: guess @ guess)[:_PROBES]
    apart = (np.linalg.norm(seen[:, None] - empty - at, axis=2) for at in (drift, 0, *guesses))
    gaps = min(apart, key=lambda gaps: gaps[clear].min(axis=1).mean())
    is_near = gaps[np.arange(len(seen)), order] < 2 * gaps.min(axis=1) + _ALIKE
    return order if is_near[clear].all() else np.where(is_near, order, gaps.argmin(axis=1))


class _Patches:
    """Windows along the images' border, each a few fringes wide.

    Attributes:
        places: Their centres, as shares of the image's sides.
    """

    def __init__(self, shape: Sequence[int], carrier: np.ndarray) -> None:
        nearest = min(np.linalg.norm(fringes.wrapped(k * carrier)) for k in (1, 2))
        self._windows, centres = [], []
        for size in shape:
            width = min(max(size / _PATCHES, 3 / (float(nearest) + 1e-9)), size / 4)
            centres.append(at := np.linspace(width / 2, size - 1 - width / 2, _PATCHES))
            within = np.clip((np.arange(size) - at[:, None]) / width, -0.5, 0.5)
            self._windows.append(np.cos(np.pi * within) ** 2)
        self._outer = np.pad(np.zeros((_PATCHES - 2,) * 2, bool), 1, constant_values=True)
        self.places = np.stack(np.meshgrid(*centres, indexing="ij"), -1)[self._outer] / shape

    def field(self, image: np.ndarray, carrier: np.ndarray) -> np.ndarray:
        rows, columns = (
            window * np.exp(-2j * np.pi * at * np.arange(window.shape[1]))
            for window, at in zip(self._windows, carrier, strict=True)
        )
        return (rows @ image @ columns.T)[self._outer]


def _believed(phase: np.ndarray, places: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Return the tilt of the border's empty part, from its phase without the ``rough`` tilt.

    A sample at the border tilts the mean phase too. Only the medium lies on a plane, so the tilt
    on which most of the border lies is taken, and none if that is not clearly better than none.
    """
    levels = np.exp(-2j * np.pi * np.arange(64) / 64)

    def support(tilts: np.ndarray) -> np.ndarray:
        left = np.exp(1j * (phase - 2 * np.pi * (tilts - rough) @ places.T))
        nearness = ((left[..., None] * levels).real - 1) / _ON_PLANE_RAD**2
        return np.exp(nearness).mean(axis=1).max(axis=1)

    best = rough
    for step, count in (0.05, 12), (0.01, 4), (0.002, 4):
        tilts = best + step * np.mgrid[-count : count + 1, -count : count + 1].reshape(2, -1).T
        best = tilts[np.argmax(support(tilts))]
    tilted, level = support(np.array([best, [0, 0]]))
    if tilted < _MORE_SUPPORT * level:
        return np.zeros(2)
    return best if tilted > _SUPPORT else rough * (np.linalg.norm(rough) > _APART)

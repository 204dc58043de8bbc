"""The level of intensity images: what they are divided by, and what lies beneath them."""

from collections.abc import Mapping, Sequence

import numpy as np

from bqnpm_torch.data._readers import plausibility
from bqnpm_torch.data._readers.frames import read_frames
from bqnpm_torch.data._readers.settings import Recording, Values
from bqnpm_torch.data._readers.stored import Stored
from bqnpm_torch.errors import InputError

_NEAR_ONE = (0.45, 2.2)
# Of the bright fields' level. An offset lowers the contrast, and the dry mass, by its share.
_HARMLESS_OFFSET = 0.05


def check(recording: Recording, light: Mapping[str, Stored], views: range) -> bool:
    """Judge a few views, and return whether each must be divided by its own level."""
    values, options, report = recording.values, recording.options, recording.report
    sampled = plausibility.sample(views)
    bright = is_bright(values, sampled)
    sample = (frame for frame, lit in zip(read_frames(light, sampled), bright, strict=True) if lit)
    level = plausibility.check_intensities(sample)
    are_counts = recording.images["intensity"].dtype.kind != "f"
    if options["dark"] is None and "dark" not in recording.images and options["gamma"] is None:
        _look_for_an_offset(recording, light["intensity"])
        if are_counts:
            report.notes.append(
                "The counts are taken to be in proportion to the light; if the camera adds an "
                "offset or bends them, set dark or gamma"
            )
    if "background" in light or (_NEAR_ONE[0] < level < _NEAR_ONE[1] and not are_counts):
        return False
    report.notes.append(
        f"The intensities lie about {level:.4g} and have no background, so each is divided by its "
        "own median"
    )
    return True


def is_bright(values: Values, views: Sequence[int]) -> np.ndarray:
    """Mark the views that are lit from inside the pupil; all of them if none is."""
    inside = _apertures(values, views) <= 1.02
    return inside if inside.any() else ~inside


def divide_by_levels(
    images: np.ndarray, mask: np.ndarray, bright: np.ndarray, clipped: Sequence[float]
) -> None:
    """Divide each image by its median. One that is dark takes the level of the bright ones.

    Args:
        clipped: The share of each image that is masked for being too bright. It still counts.
    """
    levels = np.array(
        [
            np.quantile(image[keep], 0.5 / max(1 - share, 0.5)) if share else np.median(image[keep])
            for image, keep, share in zip(images, mask, clipped, strict=True)
        ]
    )
    if not (lit := bright & (levels > 0)).any():
        raise InputError(
            "the intensities are mostly zero, so their level is unknown; give a background"
        )
    images /= np.where(lit, levels, np.median(levels[lit])).reshape(-1, *[1] * (images.ndim - 1))


def _apertures(values: Values, views: Sequence[int]) -> np.ndarray:
    """Return the NA of each view's illumination over the objective's; zero if it is unknown."""
    if not values.keys() >= {"na", "illumination"}:
        return np.zeros(len(views))
    sines = np.linalg.norm(values["illumination"][list(views), 1:], axis=1)
    return sines * values["medium_index"] / values["na"]


def _look_for_an_offset(recording: Recording, images: Stored) -> None:
    """A dark field is black wherever nothing scatters, so its floor is the camera's."""
    apertures = _apertures(recording.values, range(images.shape[0]))
    if apertures.max() < 1.2 or apertures.min() > 1 or "mask" in recording.images:
        return
    bright, dark = (images.read(slice(n, n + 1)) for n in (apertures.argmin(), apertures.argmax()))
    floor, level = np.nanquantile(dark, 0.01, method="lower"), np.nanmedian(bright)
    if _HARMLESS_OFFSET * level < floor < 0.9 * level:
        recording.report.warn_of_damage(
            f"the darkest field never falls below {floor:.4g}, which is {floor / level:.0%} of the "
            f"bright fields' level; if that is the camera's offset, set dark={floor:.4g}"
        )

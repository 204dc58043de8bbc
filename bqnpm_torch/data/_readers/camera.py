"""From a camera's counts to light: ``light = (counts − dark)^gamma / mosaic``.

A clipped pixel says only that its light was above some level. It is handed on as infinity.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bqnpm_torch.data._pixels import border
from bqnpm_torch.data._readers import stored
from bqnpm_torch.data._readers.frames import Frame, read_frames
from bqnpm_torch.data._readers.report import Report
from bqnpm_torch.data._readers.stored import Region, Stored
from bqnpm_torch.errors import InputError

#: The kinds of image that a camera records as they are.
COUNTED = ("hologram", "intensity")
_SETTINGS = ("dark", "dark_path", "saturation", "gamma", "mosaic")
_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
#: Sensors of 8 to 16 bits, whose counts may be shifted to the top of a 16-bit word.
_FULL_SCALES = {((1 << bits) - 1) << shift for bits in range(8, 17, 2) for shift in (0, 16 - bits)}
# The crest of noise-free fringes is up to 2.4 times as common as the count below it.
_PILE_RATIO, _PILE_PIXELS = 4, 8
_FLAT_BORDER = 0.8
_MOSAIC_CONTRAST = 0.05
# A pixel that gets less of the light than this shows more read noise than signal.
_BLIND = 0.02
_FEW_CLIPPED, _MOST_CLIPPED = 1e-3, 0.95


@dataclass
class Camera:
    """What the camera did to the light.

    Attributes:
        dark: The count without light: a number, one frame, or one per view.
        saturation: The count from which a pixel is clipped; ``None`` asks each frame.
        ceilings: Those that a few frames showed. Another frame that ends at one is clipped too.
        unclipped: The highest count in those that showed none. A crop that ends lower is flat.
        gains: The sensitivities of a mosaic's 2 × 2 pixels, with a mean of 1.
        clipped_at: The lowest count that was taken as clipped so far.
    """

    dark: Stored | float = 0.0
    saturation: float | None = None
    gamma: float = 1.0
    ceilings: frozenset[float] = frozenset()
    unclipped: float = 0.0
    gains: np.ndarray | None = None
    clipped_at: float = math.inf

    def light(self, counts: Stored) -> Stored:
        """Return a stack of frames, or of one brightness per view, in proportion to the light."""
        dark, dtype = self.dark, np.result_type(counts.dtype, np.float32)
        are_frames = math.prod(counts.shape[1:]) > 1
        if isinstance(dark, Stored) and dark.shape != counts.shape:
            mean = _mean_frame(dark)
            dark = mean if are_frames else float(np.nanmean(mean))  # type: ignore[assignment]
        gains = self.gains if are_frames else None

        def fetch(region: Region) -> np.ndarray:
            raw = counts.read(*region)
            values = raw.astype(dtype)
            if isinstance(dark, Stored):
                values -= dark.read(*region)
            else:
                values -= dark[region[1:]] if isinstance(dark, np.ndarray) else dark
            if self.gamma != 1:
                values = np.sign(values) * np.abs(values) ** self.gamma
            if gains is not None:
                y, x = (np.arange(counts.shape[axis])[region[axis]] % 2 for axis in (1, 2))
                values /= gains[y[:, None], x]
            for frame, image in zip(raw, values, strict=True) if are_frames else ():
                level = self.saturation or _ceiling(frame, self.ceilings)
                if not (self.saturation or level in self.ceilings or level >= self.unclipped):
                    continue
                if level < math.inf and (clipped := frame >= level).any():
                    image[clipped], self.clipped_at = np.inf, min(self.clipped_at, level)
            return values

        return replace(stored.lazy(counts.shape, dtype, fetch), spread=counts.is_interleaved)

    def tell_of_clipping(self, share: float, kind: str, report: Report) -> None:
        if not share or self.clipped_at == math.inf:
            return
        done = "masked" if kind == "intensity" else "filled in from the fringes around them"
        words = (
            f"{100 * share:.2g}% of the pixels are saturated at {self.clipped_at:g} and were {done}"
        )
        if share < _FEW_CLIPPED:
            report.notes.append(words)
        else:
            report.warn_of_damage(
                f"{words}; shorten the exposure, or set saturation=inf if they are not clipped"
            )


def check(kind: str | None, options: Mapping[str, Any]) -> None:
    """Refuse settings that mean nothing, or nothing for this kind of image."""
    given = [name for name in _SETTINGS if options[name] is not None]
    if given and kind not in (None, *COUNTED):
        raise InputError(
            f"{given[0]} goes with a camera's intensities or holograms, not with the file's {kind}"
        )
    if "dark" in given and "dark_path" in given:
        raise InputError("both dark and dark_path are given; keep one")
    ranges = {"dark": (0, 1e30), "saturation": (1e-30, math.inf), "gamma": (0.2, 5)}
    meanings = {
        "dark": "the count without light (give a frame as dark_path)",
        "saturation": "the count at which the camera clips, or inf",
        "gamma": "between 0.2 and 5, such as 2.2",
    }
    for name in ranges.keys() & given:
        value, (low, high) = options[name], ranges[name]
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not low <= float(value) <= high
        ):
            raise InputError(f"{name} must be {meanings[name]}; got {str(value)[:40]!r}")
    if (
        not isinstance(mosaic := options["mosaic"], bool | None)
        and str(mosaic).upper() not in _BAYER
    ):
        raise InputError(f"mosaic must be true, false or a pattern such as RGGB; got {mosaic!r}")


def identify(
    images: Mapping[str, Stored], options: Mapping[str, Any], views: range, report: Report
) -> Camera:
    """Return the camera that the settings state, with the mosaic that ``views`` show."""
    kind, mosaic = next(iter(images)), options["mosaic"]
    dark = images.get("dark", float(options["dark"] or 0))
    camera = Camera(dark, options["saturation"], float(options["gamma"] or 1))
    if camera.gamma < 1:
        report.warn_of_damage(
            f"gamma={camera.gamma:g} means counts that grow faster than the light; if the camera "
            f"brightens the shadows, as most do, set gamma={1 / camera.gamma:.2g}"
        )
    counts = (frame[kind] for frame in read_frames({kind: images[kind]}, views))
    if camera.saturation is None:
        ends = [(_ceiling(frame), float(np.fmax.reduce(frame, axis=None))) for frame in counts]
        camera.ceilings = frozenset(ceiling for ceiling, _ in ends)
        camera.unclipped = max((top for ceiling, top in ends if top < ceiling), default=0.0)
    elif all((frame >= camera.saturation).mean() > _MOST_CLIPPED for frame in counts):
        raise InputError(
            f"nearly all pixels reach saturation={camera.saturation:g}; give it in the file's "
            "own counts"
        )
    pixels = images[kind].shape[1:]
    if len(pixels) != 2 and mosaic:
        raise InputError("mosaic goes with images of y and x, and these are lines")
    if len(pixels) != 2 or mosaic is False:
        return camera
    light = {kind: replace(camera).light(images[kind])}  # A copy, as it notes what is clipped.
    light |= {key: images[key] for key in images.keys() & {"mask"}}
    gains, error = _site_gains(read_frames(light, views, _even_centre(pixels)), kind)
    if mosaic or np.ptp(gains) > max(_MOSAIC_CONTRAST, 10 * error):
        shares = ", ".join(f"{gain:.2f}" for gain in gains.ravel() / gains.max())
        words = f"a colour mosaic whose pixels get {shares} of the light, and it was divided out"
        camera.gains = np.where(gains > _BLIND * gains.max(), gains, np.nan)
        if kind == "hologram" and np.isnan(camera.gains).any():
            raise InputError(
                f"the holograms show a colour mosaic whose pixels get {shares} of the light, which "
                "is too little for their fringes; keep the brightest of every 2 × 2 pixels"
            )
        if mosaic:
            report.notes.append(f"The camera has {words}")
        else:
            report.warn_of_damage(
                f"the frames show {words}; set mosaic=true to confirm it, and give the camera's "
                "offset as dark"
            )
    return camera


def _even_centre(pixels: tuple[int, ...]) -> Region:
    """The middle of a large frame is enough, and it starts on the mosaic's first pixel."""
    starts = [max(0, size - 512) // 4 * 2 for size in pixels]
    return tuple(slice(at, at + min(512, n // 2 * 2)) for at, n in zip(starts, pixels, strict=True))


def _site_gains(frames: Iterable[Frame], kind: str) -> tuple[np.ndarray, float]:
    """Return the mean light on each of the 2 × 2 sites over that on all, and its standard error."""
    sums, variance = np.zeros((2, 2)), 0.0
    for frame in frames:
        image = np.where(np.nan_to_num(frame.get("mask", 1)) != 0, frame[kind], np.nan)
        cells, clipped = _sites(image).astype(float), _sites(np.isposinf(image))
        # Masked, the clipped pixels would be missing from the brightest colour alone.
        cells[clipped] = cells.max(where=np.isfinite(cells), initial=0)
        height, width = cells.shape[2:]
        if (share := clipped.mean((2, 3)).max()) and np.isfinite(image).any():
            # Cut at the same rank, the sites keep their proportions.
            cells = np.minimum(cells, np.nanquantile(cells, 1 - share, (2, 3), keepdims=True))
        # The window keeps a slope of the brightness, and any fringes, from favouring one site.
        weights = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1])
        weights = weights * (whole := np.isfinite(cells).all((0, 1)))
        cells = np.where(whole, cells, 0)
        sums += (cells * weights).sum((2, 3))
        variance += ((cells - cells.mean((0, 1))) ** 2 * weights**2).sum() / 3
    if not sums.mean() > 0:
        return np.ones((2, 2)), math.inf
    return sums / sums.mean(), math.sqrt(variance) / sums.mean()


def _sites(image: np.ndarray) -> np.ndarray:
    return image.reshape(len(image) // 2, 2, -1, 2).transpose(1, 3, 0, 2)


def _ceiling(frame: np.ndarray, known: Collection[float] = ()) -> float:
    """Return a frame's highest count if the sensor stops there, and otherwise infinity."""
    top = float(np.fmax.reduce(frame, axis=None))
    if top in known or (frame.dtype.kind in "ui" and top == np.iinfo(frame.dtype).max):
        return top
    if not 1 < top < math.inf or (piled := np.count_nonzero(frame == top)) < _PILE_PIXELS:
        return math.inf
    below = frame[frame < top]
    nearest = np.unique(below, return_counts=True)[1][-4:]
    if (below % 1).any() or piled < _PILE_RATIO * nearest.max(initial=0) + _PILE_PIXELS:
        return math.inf
    if top in _FULL_SCALES:
        return top
    # A simulation without noise may have a flat background as its highest value.
    is_background = (frame[border(frame.shape)] == top).mean() > _FLAT_BORDER
    return math.inf if is_background or nearest.sum() * 2 >= below.size else top


def _mean_frame(darks: Stored) -> np.ndarray:
    frames = read_frames({"dark": darks}, range(darks.shape[0]))
    return sum((frame["dark"] for frame in frames), np.zeros(darks.shape[1:])) / darks.shape[0]

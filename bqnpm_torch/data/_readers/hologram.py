"""Fields and illumination angles from off-axis holograms.

A hologram ``|u + r|²`` holds the field ``u`` in a sideband: a disc of radius NA/λ about the
frequency of the reference beam ``r``. Without a sample, that disc holds one peak, the carrier,
whose offset from the disc's centre is the illumination's transverse frequency.
All frequencies here are in cycles per pixel, as y, x.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import fft
from scipy.spatial import ConvexHull, QhullError

from bqnpm_torch.data._pixels import border, fill_from_neighbours
from bqnpm_torch.data._readers.frames import Frame, read_frames
from bqnpm_torch.data._readers.stored import Stored
from bqnpm_torch.data.phase import complex_phase
from bqnpm_torch.errors import InputError

Values = Mapping[str, Any]


def prepare(
    images: Mapping[str, Stored], values: Values, normal_view: int | None, conjugate: bool
) -> tuple[Callable[[int, Frame], np.ndarray], np.ndarray | None]:
    """Return what turns a view's whole frame into its field, and any scanned illumination."""
    views, *shape = images["hologram"].shape
    pixel_in_wavelengths = values["pixel_size_m"] / values["wavelength_m"]
    pupil = values["na"] * pixel_in_wavelengths
    if not 0 < pupil < 0.5:
        raise InputError(
            f"pixel_size_m={values['pixel_size_m']:g} cannot sample a hologram with "
            f"na={values['na']:g} and wavelength_m={values['wavelength_m']:g}; check the units"
        )
    carriers = np.broadcast_to(_find_carriers(images["background"], pupil), (views, 2))
    scanned = _is_scanned(carriers, tuple(shape))
    rotating = "rotation_rad" in values
    if scanned and rotating:
        raise InputError("rotation angles are given, but the fringes show a scanned illumination")
    if not scanned and not rotating:
        raise InputError(
            "the backgrounds' fringes do not move: give rotation_rad or rotation_deg for a "
            "rotating sample, or one background per view for a scanned illumination"
        )
    if rotating:
        axis = carriers.mean(axis=0)
    elif "illumination" in values and normal_view is None:
        axis = _axis_from_illumination(carriers, values, pixel_in_wavelengths)
    else:
        axis = _optical_axis(carriers, normal_view)
    if np.linalg.norm(axis) < 1.5 * pupil:
        raise InputError(
            f"the sideband, {pupil:.3g} cycles per pixel in radius and {np.linalg.norm(axis):.3g} "
            "off centre, overlaps the zero order; check na, wavelength_m and pixel_size_m"
        )
    probes = range(views)[:: max(1, views // 4)]
    delays = [
        complex_phase(_demodulate(frame, carriers[view], axis, pupil)[None]).imag.sum()
        for view, frame in zip(probes, read_frames(images, probes), strict=True)
    ]
    # A sample denser than its medium has a positive phase, in the right sideband.
    twin = bool(np.median(delays) < 0) != bool(conjugate)

    def retrieve(view: int, frame: Frame) -> np.ndarray:
        field = _demodulate(frame, carriers[view], axis, pupil)
        return field.conj() if twin else field

    sines = (carriers - axis) / (pixel_in_wavelengths * values["medium_index"])
    sines = -sines if twin else sines
    if scanned and "illumination" not in values:
        if (steepest := np.linalg.norm(sines, axis=1).max()) >= 1:
            raise InputError(
                f"the fringes imply an illumination with a sine of {steepest:.3g}; "
                "check pixel_size_m, wavelength_m and medium_index"
            )
        return retrieve, np.column_stack([np.sqrt(1 - (sines**2).sum(axis=1)), sines])
    return retrieve, values.get("illumination")


def _axis_from_illumination(carriers: np.ndarray, values: Values, scale: float) -> np.ndarray:
    if (shape := values["illumination"].shape) != (len(carriers), 3):
        raise InputError(f"illumination has shape {shape}, for {len(carriers)} holograms")
    offsets = values["illumination"][:, 1:] * values["medium_index"] * scale
    # Which sideband the carriers belong to is still open.
    candidates = (carriers - offsets, carriers + offsets)
    return min(candidates, key=lambda axes: axes.var(axis=0).sum()).mean(axis=0)


def _find_carriers(backgrounds: Stored, pupil: float) -> np.ndarray:
    """Return the carrier of each background, ``(views, 2)``, all from the same sideband."""
    frames = read_frames({"image": backgrounds}, range(backgrounds.shape[0]))
    peaks = np.array([_peak(_filled(frame["image"]), pupil) for frame in frames])
    towards_sideband = np.linalg.svd(peaks, full_matrices=False).Vh[0]
    return peaks * np.sign(peaks @ towards_sideband)[:, None]


def _is_scanned(carriers: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether the carrier moves by more than one fringe across the image."""
    return bool((np.ptp(carriers, axis=0) * shape).max() > 1)


def _optical_axis(carriers: np.ndarray, normal_view: int | None) -> np.ndarray:
    """Return the carrier of normal incidence: a named view's, or the centre of a ring."""
    if normal_view is not None:
        if normal_view not in range(-len(carriers), len(carriers)):
            raise InputError(f"normal_view={normal_view!r} is not one of {len(carriers)} views")
        return carriers[int(normal_view)]
    try:
        rim = carriers[ConvexHull(carriers).vertices]
    except QhullError:  # A scan along a line.
        rim = carriers[:0]
    if len(rim) >= 5:
        system = np.column_stack([2 * rim, np.ones(len(rim))])
        centre = np.linalg.lstsq(system, (rim**2).sum(axis=1), rcond=None)[0][:2]
        radius = np.linalg.norm(rim - centre, axis=1)
        if np.ptp(radius) < 0.05 * radius.mean():
            return centre
    raise InputError(
        "the illuminations do not lie on a ring, so the optical axis is unknown; "
        "set normal_view to the view at normal incidence, counted from 0"
    )


def _demodulate(frame: Frame, carrier: np.ndarray, axis: np.ndarray, pupil: float) -> np.ndarray:
    """Return the field of the sideband about ``axis``, divided by its background."""
    pair = frame["hologram"], frame["background"]
    shape = pair[0].shape
    y, x = np.ogrid[: shape[0], : shape[1]]
    # Shifting the carrier to zero before the transform, not by whole bins after it, keeps the
    # brightest wave periodic, so that the pupil's rim does not make it ring.
    shift = np.exp(-2j * np.pi * carrier[0] * y) * np.exp(-2j * np.pi * carrier[1] * x)
    inside = _distance(shape, axis - carrier) <= pupil
    sample, background = (_sideband(_filled(image), shift, inside) for image in pair)
    field = sample / background
    field = (field / _typical(field[border(shape)])).astype(np.complex64)
    field[~(np.isfinite(pair[0]) & np.isfinite(pair[1]))] = np.nan
    return field


def _sideband(image: np.ndarray, shift: np.ndarray, inside: np.ndarray) -> np.ndarray:
    shifted = (image - image.mean()) * shift
    field = np.zeros_like(shifted)
    # The twin is cut off at the image's edges, so it leaks along the axes of the spectrum and
    # into the pupil. It is the field's conjugate: each pass removes the last one's estimate.
    for _ in range(3):
        field = fft.ifft2(fft.fft2(shifted - field.conj() * shift**2) * inside)
    return field


def _typical(values: np.ndarray) -> complex:
    """The gain and phase by which the interferometer drifted between two exposures."""
    mean = np.exp(1j * np.angle(values.mean()))
    return np.median(np.abs(values)) * mean * np.exp(1j * np.median(np.angle(values / mean)))


def _filled(image: np.ndarray) -> np.ndarray:
    return fill_from_neighbours(image[None], np.isfinite(image)[None])[0]


def _distance(shape: tuple[int, ...], centre: np.ndarray) -> np.ndarray:
    along_y, along_x = (fft.fftfreq(n) - c for n, c in zip(shape, centre, strict=True))
    return np.hypot(along_y[:, None], along_x)


def _peak(image: np.ndarray, pupil: float) -> np.ndarray:
    window = np.outer(*(np.hanning(size) for size in image.shape))
    spectrum = np.abs(fft.fft2((image - image.mean()) * window))
    clear = _distance(image.shape, np.zeros(2)) > max(pupil / 2, 3 / min(image.shape))
    peak = np.array(np.unravel_index(np.argmax(spectrum * clear), image.shape))
    if not spectrum[tuple(peak)] > max(10 * np.median(spectrum), 1e-3 * abs(image * window).sum()):
        raise InputError("a background shows no fringes; is it an off-axis hologram?")
    refined = peak.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        below, top, above = (spectrum[tuple((peak + k * step) % image.shape)] for k in (-1, 0, 1))
        # Exact for a plane wave under a Hann window.
        refined[axis] += 2 * (above - below) / (below + 2 * top + above)
    return (refined / image.shape + 0.5) % 1 - 0.5

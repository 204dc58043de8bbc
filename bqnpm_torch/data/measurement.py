"""What an instrument recorded, in SI units and the ``exp(−iωt)`` convention."""

import dataclasses
import logging
import math
from dataclasses import InitVar, dataclass

import numpy as np

from bqnpm_torch.data._pixels import fill_from_neighbours, usable
from bqnpm_torch.errors import InputError

_log = logging.getLogger(__name__)

# A slip of a factor 1000 takes any real instrument out of this range.
_PIXEL_IN_WAVELENGTHS = (1 / 64, 30.0)
_MOST_TURNS = 4


@dataclass(frozen=True)
class _Origin:
    """How a stack came from its file.

    Attributes:
        views: Each view's number in the file, from 0.
        left_out: The numbers of the frames that had no valid pixel.
        conjugated: Whether the user set ``conjugate``.
        warnings: The reader's, each one sentence with a cause and a remedy.
        assumed_denser: Whether a hologram's sideband was chosen for its positive phase alone.
        damaged: Whether a warning is of the images themselves, as of clipping.
    """

    views: tuple[int, ...]
    left_out: tuple[int, ...] = ()
    conjugated: bool = False
    warnings: tuple[str, ...] = ()
    assumed_denser: bool = False
    damaged: bool = False


@dataclass(frozen=True, kw_only=True)
class FieldStack:
    """Camera fields or intensities of one sample, one per view.

    Exactly one of ``rotation_rad`` and ``illumination`` says how the views differ. Pixels that
    are not finite, or are zero in a field, are masked, and their count is logged. Values that
    cannot be right, such as degrees for radians, raise an ``InputError``.

    ``dataclasses.replace`` keeps a stack of intensities one: a new ``field`` gives them as its
    squared amplitude, unless it comes with ``intensity=None``.

    Attributes:
        field: Total field divided by the background; complex, ``(views, y, x)`` for a 3D sample
            and ``(views, x)`` for a 2D one. Pixel ``(n − 1) / 2`` lies on the optical axis, z.
        intensity: In place of ``field``: real images divided by the background. Values below zero
            become zero. ``field`` is then their square root, as complex64.
        wavelength_m: Vacuum wavelength.
        pixel_size_m: Pixel pitch, at the sample.
        medium_index: Refractive index of the immersion medium.
        rotation_rad: Angle of the sample in each view, in ODTbrain's convention: light travels
            along ``(z, x) = (cos φ, −sin φ)`` in the sample's frame.
        tilt_rad: Tilt of the rotation axis from the image's y axis towards z.
        illumination: Unit wave vectors, ``(views, 3)`` as z, y, x or ``(views, 2)`` as z, x.
            Only for intensities may they lie outside ``na``.
        focus_m: Distance along z from the volume's centre to the plane of the fields.
        na: Numerical aperture of the objective; ``None`` keeps every propagating wave.
        mask: ``True`` where a pixel is valid; the shape of ``field``, or of one view.
        phase_only: Whether the amplitude is to be ignored.
        origin: From ``read_fields``: the file's numbers of the ``views`` and of those
            ``left_out``, whether it was ``conjugated``, and the ``warnings``. It is not saved.
    """

    field: np.ndarray = None  # type: ignore[assignment]  # It is never None once made.
    intensity: np.ndarray | None = None
    wavelength_m: float
    pixel_size_m: float
    medium_index: float
    rotation_rad: np.ndarray | None = None
    tilt_rad: float = 0.0
    illumination: np.ndarray | None = None
    focus_m: float = 0.0
    na: float | None = None
    mask: np.ndarray | None = None
    phase_only: bool = False
    origin: _Origin | None = dataclasses.field(default=None, compare=False, repr=False)
    # ``replace`` hands over both field and intensity. This pair tells which of them is new.
    _before: InitVar[tuple[object, object]] = (None, None)

    def __post_init__(self, _before: tuple[object, object]) -> None:
        self._set("field", self._checked_images(*_before))
        self._check_optics()
        if (self.rotation_rad is None) == (self.illumination is None):
            raise InputError("give either rotation angles or illumination, not both or neither")
        if self.rotation_rad is not None:
            self._set("rotation_rad", self._checked_rotation())
        else:
            self._set("illumination", self._checked_illumination())
        self._check_tilt()
        self._mask_bad_pixels()
        if not np.iscomplexobj(self.field):
            self._set(
                "intensity", np.maximum(self.field, 0) if self.field.min() < 0 else self.field
            )
            self._set("field", np.sqrt(self.intensity).astype(np.complex64))  # type: ignore[arg-type]
        self._set("_before", (self.field, self.intensity))
        if self.origin is not None and len(self.origin.views) != len(self.field):
            self._set("origin", None)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _allowing(self, min_index: float | None) -> "FieldStack":
        """Return the stack, with a warning if ``min_index`` puts its sideband in doubt."""
        origin = self.origin
        if not (origin and origin.assumed_denser and (min_index or math.inf) < self.medium_index):
            return self
        warning = (
            "holograms do not tell whether a sample is denser than its medium, and it was taken "
            "as denser on the whole; if it is less dense this is its twin image, so set "
            "conjugate=true, or else conjugate=false"
        )
        _log.warning("%s", warning)
        warnings = (*origin.warnings, warning)
        return dataclasses.replace(self, origin=dataclasses.replace(origin, warnings=warnings))

    def _checked_images(self, old_field: object, old_intensity: object) -> np.ndarray:
        """Return the fields, or else the intensities, which stand in for them in the checks."""
        if self.intensity is None:
            if self.field is None:
                raise InputError("give either field or intensity")
            return _checked_images("field", self.field)
        if self.phase_only:
            raise InputError("phase_only is set, but intensities have no phase; unset it")
        if self.field is not None and self.field is not old_field:
            if old_intensity is None:
                raise InputError("give either field or intensity, not both")
            if self.intensity is old_intensity:
                return _checked_images("intensity", np.abs(self.field) ** 2)
        return _checked_images("intensity", self.intensity)

    def _check_optics(self) -> None:
        for name in ("wavelength_m", "pixel_size_m"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive, got {getattr(self, name):g}")
        ratio = self.pixel_size_m / self.wavelength_m
        if not _PIXEL_IN_WAVELENGTHS[0] <= ratio <= _PIXEL_IN_WAVELENGTHS[1]:
            raise InputError(
                f"pixel_size_m={self.pixel_size_m:g} is {ratio:.3g} times "
                f"wavelength_m={self.wavelength_m:g}; check the units: both are in metres, and the "
                "pixel is measured at the sample"
            )
        if not 1 <= self.medium_index <= 5:
            raise InputError(f"medium_index must lie between 1 and 5, got {self.medium_index:g}")
        if self.na is not None and not 0 < self.na <= max(2, self.medium_index):
            raise InputError(f"na={self.na:g} is not a numerical aperture")
        width_m = max(self.field.shape[1:]) * self.pixel_size_m
        if not abs(self.focus_m) <= 20 * width_m:
            raise InputError(
                f"focus_m={self.focus_m:g} is far beyond an image {width_m:.3g} m wide; "
                "check the unit: it is in metres"
            )

    def _check_count(self, count: int, what: str) -> None:
        shape = self.field.shape
        if count != shape[0]:
            hint = "; the views must be the first axis" * (count == shape[-1])
            raise InputError(
                f"the fields have {shape[0]} views, but there are {count} {what}{hint}"
            )

    def _checked_rotation(self) -> np.ndarray:
        angles = np.asarray(self.rotation_rad, dtype=np.float64)
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise InputError("rotation_rad must be one finite number per view")
        self._check_count(len(angles), "angles")
        whole_numbers = not (angles % 1).any()
        if np.ptp(angles) > 2 * np.pi * (1 if whole_numbers else _MOST_TURNS):
            raise InputError(
                f"rotation_rad runs from {angles.min():g} to {angles.max():g}, which looks like "
                "degrees: give them as rotation_deg, or reduce radians to one turn"
            )
        return angles

    def _checked_illumination(self) -> np.ndarray:
        vectors = np.asarray(self.illumination, dtype=np.float64)
        axes = "z, y, x" if self.field.ndim == 3 else "z, x"
        if vectors.ndim != 2 or vectors.shape[1] != self.field.ndim:
            raise InputError(
                f"illumination must hold one row of {axes} per view, got shape {vectors.shape}"
            )
        self._check_count(len(vectors), "illumination vectors")
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not (np.abs(length - 1) < 0.02).all():
            raise InputError(f"illumination must be unit vectors ({axes}), not angles")
        vectors = vectors / length
        if vectors[:, 0].min() <= 0:
            raise InputError(f"illumination must point along +z, in the order {axes}")
        steepest = self.medium_index * np.linalg.norm(vectors[:, 1:], axis=1).max()
        if self.intensity is None and self.na is not None and steepest > 1.02 * self.na:
            raise InputError(
                f"illumination reaches an aperture of {steepest:.3g}, outside na={self.na:g}"
            )
        return vectors

    def _check_tilt(self) -> None:
        if not abs(self.tilt_rad) < np.pi / 2:
            raise InputError(
                f"tilt_rad={self.tilt_rad:g} is a right angle or more; give degrees as tilt_deg"
            )
        if self.tilt_rad and (self.field.ndim == 2 or self.rotation_rad is None):
            raise InputError("only a rotating 3D sample can have a tilt")

    def _mask_bad_pixels(self) -> None:
        valid = usable(self.field)
        mask = np.ones_like(valid) if self.mask is None else _broadcast_mask(self.mask, valid.shape)
        if bad := np.count_nonzero(mask & ~valid):
            _log.warning("Masked %d of %d pixels that are NaN, infinite or zero", bad, valid.size)
        mask = mask & valid
        if empty := [view for view, pixels in enumerate(mask) if not pixels.any()]:
            raise InputError(f"view {empty[0]} has no valid pixel: all are masked, NaN or zero")
        # A NaN would survive a multiplication by the mask.
        self._set("field", fill_from_neighbours(self.field, valid))
        self._set("mask", None if mask.all() else mask)


def _checked_images(name: str, images: np.ndarray) -> np.ndarray:
    images = np.asarray(images)
    if images.ndim not in (2, 3) or len(images) == 0 or min(images.shape[1:]) < 2:
        raise InputError(f"{name} must be (views, y, x) or (views, x), got shape {images.shape}")
    kinds, wanted = ("c", "complex") if name == "field" else ("iuf", "real")
    if images.dtype.kind not in kinds:
        raise InputError(f"{name} must be {wanted}, got {images.dtype}")
    return images.astype(np.result_type(images.dtype, np.float32), copy=False)


def _broadcast_mask(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(f"the mask has shape {mask.shape}, the fields {shape}")
    return np.broadcast_to(np.nan_to_num(mask) != 0, shape)


@dataclass(frozen=True, kw_only=True)
class AntennaScan:
    """Scattered fields between point sources and point receivers, at several frequencies.

    Attributes:
        scattered: Complex, ``(frequencies, sources, receivers)``, calibrated to a unit source,
            whose incident field in 2D is ``(i/4) H₀⁽¹⁾(kr)``. Zero where nothing was measured.
        measured: ``True`` for the ``(sources, receivers)`` pairs that were measured.
        frequencies_hz: In rising order.
        sources_m: Positions, ``(sources, 2)`` as y, x.
        receivers_m: Positions, ``(receivers, 2)`` as y, x.
    """

    scattered: np.ndarray
    measured: np.ndarray
    frequencies_hz: np.ndarray
    sources_m: np.ndarray
    receivers_m: np.ndarray

    def __post_init__(self) -> None:
        shape = (len(self.frequencies_hz), len(self.sources_m), len(self.receivers_m))
        if self.scattered.shape != shape or self.measured.shape != shape[1:]:
            raise InputError(
                f"scattered {self.scattered.shape} and measured {self.measured.shape} do not fit "
                f"{shape[0]} frequencies, {shape[1]} sources and {shape[2]} receivers"
            )
        if not np.isfinite(self.scattered).all():
            raise InputError("scattered must be finite; mark gaps in measured")
        if not (np.diff(self.frequencies_hz, prepend=0) > 0).all():
            raise InputError("frequencies_hz must be positive and rising")

"""From a microscope's files, and the settings that they lack, to a ``FieldStack``."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bqnpm_torch.data import _angles, _formats, _hologram, _plausibility
from bqnpm_torch.data._files import PathLike
from bqnpm_torch.data._pixels import usable
from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.data.reduction import bin_pixels, crop_pixels, select_views
from bqnpm_torch.errors import InputError

_log = logging.getLogger(__name__)

_CONTENTS = ("field", "phase", "hologram")
_COMPANIONS = ("amplitude", "background", "background_amplitude", "mask")
_VIEWS = ("rotation_rad", "rotation_deg", "illumination")
_TILTS = ("tilt_rad", "tilt_deg")
_REQUIRED = ("wavelength_m", "pixel_size_m", "medium_index")
_SCALARS = (*_REQUIRED, *_TILTS, "focus_m", "na", "phase_scale_rad", "phase_only")
_KEYS = (*_CONTENTS, *_COMPANIONS, *_VIEWS, *_SCALARS)

_Values = dict[str, Any]


def read_fields(
    path: PathLike,
    *,
    wavelength_m: float | None = None,
    pixel_size_m: float | None = None,
    medium_index: float | None = None,
    rotation_rad: ArrayLike | PathLike | None = None,
    rotation_deg: ArrayLike | PathLike | None = None,
    illumination: ArrayLike | PathLike | None = None,
    tilt_rad: float | None = None,
    tilt_deg: float | None = None,
    focus_m: float | None = None,
    na: float | None = None,
    phase_only: bool | None = None,
    variables: Mapping[str, str] | None = None,
    content: str | None = None,
    amplitude_path: PathLike | None = None,
    background_path: PathLike | None = None,
    background_amplitude_path: PathLike | None = None,
    mask_path: PathLike | None = None,
    phase_scale_rad: float | None = None,
    normal_view: int | None = None,
    conjugate: bool = False,
    view_axis: int = 0,
    view_step: int = 1,
    crop_px: int | None = None,
    binning: int = 1,
) -> FieldStack:
    """Read HDF5, NPZ, NPY, MATLAB, qpimage or TIFF data. A setting overrides the file.

    Settings that are named like an attribute of :class:`FieldStack` mean the same.

    Args:
        path: The file, or a folder with one TIFF file per view.
        rotation_rad: One angle per view, or a text or NPY file of them.
        rotation_deg: The same in degrees.
        illumination: One unit vector per view, or a text or NPY file of them.
        tilt_deg: ``tilt_rad`` in degrees.
        variables: The file's own names for our keys, as in ``{"field": "sino"}``.
        content: What real TIFF or NPY images show: ``"phase"`` or ``"hologram"``.
        amplitude_path: The amplitudes that go with phase images; without them, only the phase is
            fitted.
        background_path: The same kind of images as ``path``, taken without the sample: one in
            all, or one per view.
        background_amplitude_path: The amplitudes that go with a background of phase images.
        mask_path: Images that are zero where a pixel is to be ignored.
        phase_scale_rad: Radians per unit of the phase images.
        normal_view: The hologram at normal incidence, counted from 0. Not needed where the
            illuminations form a ring.
        conjugate: For fields in the ``exp(+iωt)`` convention. For holograms it takes the other
            sideband, in which the sample is less dense than its medium.
        view_axis: The axis of the arrays that counts the views: 0 or −1.
        view_step: Keep every n-th view.
        crop_px: Keep this many pixels about the centre, on each axis.
        binning: Make the pixels this many times as wide.

    Raises:
        InputError: A file is broken, a value cannot be right, or settings are missing; in that
            case it lists them all.
    """
    settings: _Values = {
        "wavelength_m": wavelength_m,
        "pixel_size_m": pixel_size_m,
        "medium_index": medium_index,
        "rotation_rad": rotation_rad,
        "rotation_deg": rotation_deg,
        "illumination": illumination,
        "tilt_rad": tilt_rad,
        "tilt_deg": tilt_deg,
        "focus_m": focus_m,
        "na": na,
        "phase_only": phase_only,
        "phase_scale_rad": phase_scale_rad,
        "amplitude": amplitude_path,
        "background": background_path,
        "background_amplitude": background_amplitude_path,
        "mask": mask_path,
    }
    values, names = _load(path, variables or {})
    values = _as_numbers(_override(values, settings))
    _name_images(values, content)
    _check_complete(path, values, names)
    _arrange_images(values, view_axis)
    _plausibility.check_lengths(values["wavelength_m"], values["pixel_size_m"])

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if "field" in values:
            field = values["field"] / values.get("background", 1)
        elif "phase" in values:
            field = _from_phase(values)
        else:
            field = _from_holograms(values, normal_view, conjugate)
            conjugate = False
    stack = _assemble(field.conj() if conjugate else field, values)
    _plausibility.check_divided_by_background(stack)

    stack = select_views(stack, view_step)
    if crop_px is not None:
        stack = crop_pixels(stack, crop_px)
    return bin_pixels(stack, binning)


def _load(path: PathLike, variables: Mapping[str, str]) -> tuple[_Values, list[str]]:
    if not isinstance(variables, Mapping):
        raise InputError("variables must map our keys to the file's names, as in {field: sino}")
    if unknown := [key for key in variables if key not in _KEYS]:
        raise InputError(f"variables: {unknown[0]!r} is not one of {', '.join(_KEYS)}")
    mapped = {key: str(name) for key, name in variables.items() if name is not None}
    # A name that is mapped to one key no longer stands for the key that it spells.
    stored_as = {key: key for key in _KEYS if key not in mapped.values()} | mapped
    stored = _formats.load(path, stored_as)
    if absent := [name for key, name in mapped.items() if key not in stored.found]:
        raise InputError(f"{path} has no variable {absent[0]!r}{_listing(stored.names)}")
    values = {key: value for key, value in stored.found.items() if value.size}
    _drop_rivals(values, mapped)
    return values, stored.names


def _listing(names: list[str]) -> str:
    return f"; it holds {', '.join(names[:12])}{', …' * (len(names) > 12)}" if names else ""


def _drop_rivals(values: _Values, chosen: Mapping[str, Any]) -> None:
    """Of keys that say the same thing, keep the one that the user chose."""
    for rivals in (_CONTENTS, _VIEWS, _TILTS):
        if any(key in chosen for key in rivals):
            for key in set(rivals) - set(chosen):
                values.pop(key, None)


def _override(values: _Values, settings: _Values) -> _Values:
    given = {key: value for key, value in settings.items() if value is not None}
    _drop_rivals(values, given)
    for key, value in given.items():
        if key in _COMPANIONS:
            values[key] = _formats.load_images(value)
        else:
            values[key] = _angles.read_list(key, value) if key in _VIEWS else value
    for rivals in (_VIEWS, _TILTS):
        if len(present := [key for key in rivals if key in values]) > 1:
            raise InputError(f"both {present[0]} and {present[1]} are given; keep one")
    return values


def _as_numbers(values: _Values) -> _Values:
    numbers: _Values = {}
    for key, value in values.items():
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputError(f"the rows of {key} differ in length") from error
        may_be_complex = key in ("field", "background", "images")
        if array.dtype.kind not in "biuf" + "c" * may_be_complex:
            shown = repr(value)[:40] if isinstance(value, str) else f"type {array.dtype}"
            raise InputError(
                f"{key} must be {'' if may_be_complex else 'real '}numbers, got {shown}"
            )
        if key in _SCALARS and array.size != 1:
            raise InputError(f"{key} must be one number, got {array.size}")
        numbers[key] = float(array.item()) if key in _SCALARS else array
    return numbers


def _name_images(values: _Values, content: str | None) -> None:
    """Decide what a nameless stack shows, if that can be known."""
    if content not in (None, "phase", "hologram"):
        raise InputError(f"content must be phase or hologram, got {content!r}")
    if "images" not in values:
        return
    if np.iscomplexobj(values["images"]):
        if content:
            raise InputError(f"content={content} is for real images, and these are complex")
        content = "field"
    elif content is None and ("amplitude" in values or "phase_scale_rad" in values):
        content = "phase"
    if content:
        values[content] = values.pop("images")


def _check_complete(path: PathLike, values: _Values, names: list[str]) -> None:
    kind = _content(values)
    missing = [key for key in _REQUIRED if key not in values]
    if kind is None:
        nameless = "images" in values
        missing.insert(0, "content (phase or hologram)" if nameless else "field (see variables)")
    if kind == "hologram":
        missing += ["na"] * ("na" not in values)
        missing += ["background_path"] * ("background" not in values)
    if kind == "phase" and values["phase"].dtype.kind != "f" and "phase_scale_rad" not in values:
        missing.append("phase_scale_rad (the images are integers)")
    # A stack of backgrounds may show the angles.
    scanned = kind == "hologram" and np.ndim(values.get("background", values[kind])) == 3
    if not scanned and not any(key in values for key in _VIEWS):
        missing.append("one of rotation_rad, rotation_deg and illumination")
    if missing:
        unused = [name for name in names if name not in (*_KEYS, "format", "version")]
        raise InputError(
            f"{path} lacks, and the settings must give: {', '.join(missing)}{_listing(unused)}"
        )


def _content(values: _Values) -> str | None:
    return next((key for key in _CONTENTS if key in values), None)


def _arrange_images(values: _Values, view_axis: int) -> None:
    """Put the views first, and give the companions the shape of the main stack."""
    kind = _content(values)
    assert kind is not None
    ndim = values[kind].ndim
    if ndim not in (2, 3) or (kind == "hologram" and ndim != 3):
        shapes = "(views, y, x)" + " or (views, x)" * (kind != "hologram")
        raise InputError(f"{kind} must be {shapes}, got shape {values[kind].shape}")
    if view_axis not in (0, -1, ndim - 1):
        raise InputError(f"view_axis must be 0 or -1, got {view_axis!r}")
    if kind == "field" and not np.iscomplexobj(values[kind]):
        raise InputError("field is real; if it is the phase, name it so: variables={phase: NAME}")
    if "background" in values and np.iscomplexobj(values["background"]) != (kind == "field"):
        raise InputError(f"the background must be of the same kind as the {kind}")

    images = values[kind] = np.moveaxis(values[kind], view_axis, 0)
    for key in set(_COMPANIONS) & set(values):
        other = values[key]
        if np.squeeze(other).shape != images.shape[1:]:
            other = np.moveaxis(other, view_axis, 0) if other.ndim == ndim else other
            if other.shape != images.shape:
                raise InputError(f"the {key} has shape {other.shape}, the {kind} {images.shape}")
        values[key] = np.broadcast_to(other.reshape(-1, *images.shape[1:]), images.shape)


def _from_phase(values: _Values) -> np.ndarray:
    # Unsigned integers would wrap round in the difference.
    phase = values["phase"].astype(np.result_type(values["phase"].dtype, np.float32))
    phase = (phase - values.get("background", 0)) * values.get("phase_scale_rad", 1.0)
    _plausibility.check_radians(phase)
    if "amplitude" not in values:
        values["phase_only"] = True
        return np.exp(1j * phase)
    return np.exp(1j * phase) * (values["amplitude"] / values.get("background_amplitude", 1))


def _from_holograms(values: _Values, normal_view: int | None, conjugate: bool) -> np.ndarray:
    holograms, backgrounds = values["hologram"], values["background"]
    cycles_per_aperture = values["pixel_size_m"] / values["wavelength_m"]
    pupil = values["na"] * cycles_per_aperture
    if not 0 < pupil < 0.5:
        raise InputError(
            f"pixel_size_m={values['pixel_size_m']:g} cannot sample a hologram with "
            f"na={values['na']:g} and wavelength_m={values['wavelength_m']:g}; check the units"
        )
    carriers = _hologram.find_carriers(backgrounds, pupil)
    scanned = _hologram.is_scanned(carriers, holograms.shape[1:])
    rotating = "rotation_rad" in values or "rotation_deg" in values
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
        axis = _axis_from_illumination(carriers, values, cycles_per_aperture)
    else:
        axis = _hologram.optical_axis(carriers, normal_view)
    field = _hologram.demodulate(holograms, backgrounds, carriers, axis, pupil)

    sines = (carriers - axis) / (cycles_per_aperture * values["medium_index"])
    if _hologram.is_twin(field) != bool(conjugate):
        field, sines = field.conj(), -sines
    if scanned and "illumination" not in values:
        if (steepest := np.linalg.norm(sines, axis=1).max()) >= 1:
            raise InputError(
                f"the fringes imply an illumination with a sine of {steepest:.3g}; "
                "check pixel_size_m, wavelength_m and medium_index"
            )
        values["illumination"] = np.column_stack([np.sqrt(1 - (sines**2).sum(axis=1)), sines])
    return field


def _axis_from_illumination(carriers: np.ndarray, values: _Values, scale: float) -> np.ndarray:
    if (shape := values["illumination"].shape) != (len(carriers), 3):
        raise InputError(f"illumination has shape {shape}, for {len(carriers)} holograms")
    offsets = values["illumination"][:, 1:] * values["medium_index"] * scale
    # Which sideband the carriers belong to is still open.
    candidates = (carriers - offsets, carriers + offsets)
    return min(candidates, key=lambda axes: axes.var(axis=0).sum()).mean(axis=0)


def _assemble(field: np.ndarray, values: _Values) -> FieldStack:
    per_view = {
        "field": field,
        "mask": values.get("mask"),
        "illumination": values.get("illumination"),
    }
    for key in ("rotation_rad", "rotation_deg"):
        if key in values:
            per_view["rotation_rad"] = _angles.rotation_rad(key, values[key])
    return FieldStack(
        **_without_lost_views(per_view),
        **{key: values[key] for key in _REQUIRED},
        tilt_rad=values.get("tilt_rad", float(np.deg2rad(values.get("tilt_deg", 0.0)))),
        focus_m=values.get("focus_m", 0.0),
        na=values.get("na"),
        phase_only=bool(values.get("phase_only", False)),
    )


def _without_lost_views(per_view: _Values) -> _Values:
    """Leave out dropped frames, in which no pixel is valid."""
    arrays = {key: array for key, array in per_view.items() if array is not None}
    valid = usable(arrays["field"]) & (arrays.get("mask", 1) != 0)
    kept = valid.reshape(len(valid), -1).any(axis=1)
    # What is wrong with the other cases is for FieldStack to say.
    if kept.all() or not kept.any() or any(a.shape[:1] != kept.shape for a in arrays.values()):
        return arrays
    _log.warning("Left out views without a valid pixel: %s", np.flatnonzero(~kept).tolist())
    return {key: array[kept] for key, array in arrays.items()}

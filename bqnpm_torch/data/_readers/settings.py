"""Merge what a file holds with the user's settings, and say what is missing or out of place."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bqnpm_torch._files import PathLike
from bqnpm_torch.data._readers import angles, formats
from bqnpm_torch.errors import InputError

_CONTENTS = ("field", "phase", "hologram")
_COMPANIONS = ("amplitude", "background", "background_amplitude", "mask")
_VIEWS = ("rotation_rad", "rotation_deg", "illumination")
_TILTS = ("tilt_rad", "tilt_deg")
_REQUIRED = ("wavelength_m", "pixel_size_m", "medium_index")
_SCALARS = (*_REQUIRED, *_TILTS, "focus_m", "na", "phase_scale_rad", "phase_only")
_KEYS = (*_CONTENTS, *_COMPANIONS, *_VIEWS, *_SCALARS)

Values = dict[str, Any]


def gather(
    path: PathLike,
    settings: Values,
    variables: Mapping[str, str],
    content: str | None,
    view_axis: int,
) -> Values:
    """Return numbers and arrays, views first, that suffice to build a stack of fields."""
    given = {key: value for key, value in settings.items() if value is not None}
    values, names = _load(path, variables, content)
    values = _as_numbers(_override(values, given))
    _name_images(values, content)
    _check_complete(path, values, names)
    _check_all_used(values, given)
    _arrange_images(values, view_axis)
    return values


def _load(
    path: PathLike, variables: Mapping[str, str], content: str | None
) -> tuple[Values, list[str]]:
    if content not in (None, "phase", "hologram"):
        raise InputError(f"content must be phase or hologram, got {content!r}")
    if not isinstance(variables, Mapping):
        raise InputError("variables must map our keys to the file's names, as in {field: sino}")
    if unknown := [key for key in variables if key not in _KEYS]:
        raise InputError(f"variables: {unknown[0]!r} is not one of {', '.join(_KEYS)}")
    mapped = {key: str(name) for key, name in variables.items() if name is not None}
    # A name that is mapped to one key no longer stands for the key that it spells.
    stored_as = {key: key for key in _KEYS if key not in mapped.values()} | mapped
    stored = formats.load(path, stored_as)
    if absent := [name for key, name in mapped.items() if key not in stored.found]:
        raise InputError(f"{path} has no variable {absent[0]!r}{_listing(stored.names)}")
    values = {key: value for key, value in stored.found.items() if value.size}
    _drop_rivals(values, mapped)
    if content and "images" not in values:
        if content not in values:
            raise InputError(f"{path} has no variable {content!r}{_listing(stored.names)}")
        _drop_rivals(values, [content])
    return values, stored.names


def _listing(names: list[str]) -> str:
    return f"; it holds {', '.join(names[:12])}{', …' * (len(names) > 12)}" if names else ""


def _drop_rivals(values: Values, chosen: Collection[str]) -> None:
    """Of keys that say the same thing, keep the one that the user chose."""
    for rivals in (_CONTENTS, _VIEWS, _TILTS):
        if any(key in chosen for key in rivals):
            for key in set(rivals) - set(chosen):
                values.pop(key, None)


def _override(values: Values, given: Values) -> Values:
    _drop_rivals(values, given)
    for key, value in given.items():
        if key in _COMPANIONS:
            values[key] = formats.load_images(value)
        else:
            values[key] = angles.read_list(key, value) if key in _VIEWS else value
    for rivals in (_VIEWS, _TILTS):
        if len(present := [key for key in rivals if key in values]) > 1:
            raise InputError(f"both {present[0]} and {present[1]} are given; keep one")
    return values


def _as_numbers(values: Values) -> Values:
    numbers: Values = {}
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
        if key in _VIEWS:
            # MATLAB stores whole numbers as bytes, with which NumPy would compute in float16.
            array = array.astype(np.float64)
        numbers[key] = float(array.item()) if key in _SCALARS else array
    return numbers


def _name_images(values: Values, content: str | None) -> None:
    """Decide what a nameless stack shows, if that can be known."""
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


def _check_complete(path: PathLike, values: Values, names: list[str]) -> None:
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
    scanned = kind == "hologram" and ("background" not in values or values["background"].ndim == 3)
    if not scanned and not any(key in values for key in _VIEWS):
        missing.append("one of rotation_rad, rotation_deg and illumination")
    if missing:
        unused = [name for name in names if name not in (*_KEYS, "format", "version")]
        raise InputError(
            f"{path} lacks, and the settings must give: {', '.join(missing)}{_listing(unused)}"
        )


def _check_all_used(values: Values, given: Values) -> None:
    kind = _content(values)
    for key in ("amplitude", "background_amplitude", "phase_scale_rad"):
        setting = key + "_path" * (key in _COMPANIONS)
        if key in given and kind != "phase":
            raise InputError(f"{setting} goes with phase images, and the file holds a {kind}")
    if "background_amplitude" in given and "amplitude" not in values:
        raise InputError("background_amplitude_path is given without amplitude_path")


def _content(values: Values) -> str | None:
    return next((key for key in _CONTENTS if key in values), None)


def _arrange_images(values: Values, view_axis: int) -> None:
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

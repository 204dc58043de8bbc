"""From a microscope's files, and the settings that they lack, to a ``FieldStack``."""

import logging
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bqnpm_torch._files import PathLike
from bqnpm_torch.data._pixels import usable
from bqnpm_torch.data._readers import angles, hologram, plausibility, settings
from bqnpm_torch.data._readers.settings import Values
from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.data.reduction import bin_pixels, crop_pixels, select_views
from bqnpm_torch.errors import InputError

_log = logging.getLogger(__name__)

_OPTIONS = tuple(
    """wavelength_m pixel_size_m medium_index rotation_rad rotation_deg illumination tilt_rad
    tilt_deg focus_m na phase_only variables content amplitude_path background_path
    background_amplitude_path mask_path phase_scale_rad normal_view conjugate view_axis view_step
    crop_px binning""".split()  # noqa: SIM905
)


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
    given: Values = {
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
    if conjugate not in (True, False):
        raise InputError(f"conjugate must be true or false, got {conjugate!r}")
    values = settings.gather(path, given, variables or {}, content, view_axis)
    plausibility.check_lengths(values["wavelength_m"], values["pixel_size_m"])

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if "field" in values:
            field = values["field"] / values.get("background", 1)
        elif "phase" in values:
            field = _from_phase(values)
        else:
            field, values["illumination"] = hologram.retrieve(values, normal_view, conjugate)
            conjugate = False
    stack = _assemble(field.conj() if conjugate else field, values)
    plausibility.check_divided_by_background(stack)

    stack = select_views(stack, view_step)
    if crop_px is not None:
        stack = crop_pixels(stack, crop_px)
    return bin_pixels(stack, binning)


def _from_phase(values: Values) -> np.ndarray:
    # Unsigned integers would wrap round in the difference.
    phase = values["phase"].astype(np.result_type(values["phase"].dtype, np.float32))
    phase = (phase - values.get("background", 0)) * values.get("phase_scale_rad", 1.0)
    plausibility.check_radians(phase, scale_is_stated="phase_scale_rad" in values)
    if "amplitude" not in values:
        values["phase_only"] = True
        return np.exp(1j * phase)
    plausibility.check_amplitude(values["amplitude"])
    return np.exp(1j * phase) * (values["amplitude"] / values.get("background_amplitude", 1))


def _assemble(field: np.ndarray, values: Values) -> FieldStack:
    per_view = {
        "field": field,
        "mask": values.get("mask"),
        "illumination": values.get("illumination"),
    }
    for key in ("rotation_rad", "rotation_deg"):
        if key in values:
            per_view["rotation_rad"] = angles.rotation_rad(key, values[key])
    return FieldStack(
        **_without_lost_views(per_view),
        wavelength_m=values["wavelength_m"],
        pixel_size_m=values["pixel_size_m"],
        medium_index=values["medium_index"],
        tilt_rad=values.get("tilt_rad", float(np.deg2rad(values.get("tilt_deg", 0.0)))),
        focus_m=values.get("focus_m", 0.0),
        na=values.get("na"),
        phase_only=bool(values.get("phase_only", False)),
    )


def _without_lost_views(per_view: Values) -> Values:
    """Leave out dropped frames, in which no pixel is valid."""
    arrays = {key: array for key, array in per_view.items() if array is not None}
    valid = usable(arrays["field"]) & (arrays.get("mask", 1) != 0)
    kept = valid.reshape(len(valid), -1).any(axis=1)
    # What is wrong with the other cases is for FieldStack to say.
    if kept.all() or not kept.any() or any(a.shape[:1] != kept.shape for a in arrays.values()):
        return arrays
    _log.warning("Left out views without a valid pixel: %s", np.flatnonzero(~kept).tolist())
    return {key: array[kept] for key, array in arrays.items()}

"""A camera's measured fields or intensities."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
from torch import nn

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.losses import PhaseLoss
from bqnpm_torch.physics import Born, Grid, LippmannSchwinger, MultiSlice, Rytov
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.physics.model import _acquisition_of
from bqnpm_torch.prox import TotalVariation, Wavelet
from bqnpm_torch.recon._conversion import converted
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._earlier import Earlier, result_of
from bqnpm_torch.recon._extent import checked_range
from bqnpm_torch.recon._field_schedule import field_schedule
from bqnpm_torch.recon._layout import plan_grid, sliced
from bqnpm_torch.recon._led_schedule import check_intensities, held_reals, led_schedule
from bqnpm_torch.recon._schedule import Stages
from bqnpm_torch.recon._start import Layout
from bqnpm_torch.recon.problem import Problem
from bqnpm_torch.recon.settings import _PRIORS, Settings
from bqnpm_torch.run._result import Result

_log = logging.getLogger(__name__)

_MODELS = LippmannSchwinger, MultiSlice, Born, Rytov
_OF_IMAGES = {"frames", "ramps", "offsets", "gains"}
_OF_GEOMETRY = {"angles", "span", "roll", "illumination", "cone", "jitter", "drift", "axis"}


def measured_problem(
    stack: FieldStack,
    settings: Settings | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    voxel_size_m: float | None = None,
    depth_m: float | None = None,
    spacing_m: float | None = None,
    refine_focus: bool = True,
    min_index: float | None = None,
    final_passes: float | None = None,
    calibrate: bool = True,
    absorption: bool | Literal["auto"] = "auto",
    axis_offset_px: float | None = None,
    rotation_axis: Literal["y", "x"] = "y",
    angle_scale: float = 1.0,
    z_range_m: Sequence[float | None] | Literal["auto"] | None = "auto",
    reweight: bool | None = None,
    start: Result | str | os.PathLike[str] | None = None,
) -> Problem:
    """Pose a reconstruction whose calibration, grid, start and weight follow from the images.

    Args:
        shape: The result's voxel counts along z, y, x or z, x; by default as wide as the images.
        voxel_size_m: By default the pixel size; a whole fraction of it if Lippmann-Schwinger
            needs that, or a multiple if there are 16 or more pixels per wavelength in the medium.
        depth_m: The volume's extent along z, in place of ``shape``.
        spacing_m: The thickness of the slices; for intensities only.
        refine_focus: Correct a rotating sample's ``focus_m``. Under scanned illumination another
            focus only shifts the volume along z, so the stated one is kept.
        min_index: The lowest refractive index allowed; by default the medium's.
        final_passes: The most passes over the views, within the run's ``max_passes``.
        calibrate: Leave out bad frames and pixels, and correct the light and the geometry.
        absorption: Reconstruct the extinction too; ``"auto"`` where the data show any.
        axis_offset_px: The rotation axis's distance from the images' centre, if it is known.
        rotation_axis: The images' axis that the sample turns about.
        angle_scale: A factor on the rotation angles, or on the illumination's lateral components.
        z_range_m: The lowest and the highest z of a sample under a scanned beam, from the volume's
            centre; either may be ``None``. ``"auto"`` looks for a coverslip in fields, and ``None``
            does not.
        reweight: Let total variation spare the edges of the start. By default it does so for
            scanned fields in 3D, and for intensities. The prior must be isotropic, with no
            ``spacing`` or ``dims``.
        start: An earlier result or its folder, whose volume, calibration and weight begin this run
            as far as the data bear them out. That changes the time, and not the answer.
    """
    settings = settings or Settings()
    _check(stack, min_index, final_passes, axis_offset_px, rotation_axis, angle_scale)
    for name, value in {
        "refine_focus": refine_focus,
        "calibrate": calibrate,
        "reweight": reweight or False,
    }.items():
        if value not in (True, False):
            raise InputError(f"{name} must be true or false, got {value!r}")
    if absorption not in ("auto", True, False):
        raise InputError(f"absorption must be auto, true or false, got {absorption!r}")
    if stack.rotation_rad is not None and checked_range(z_range_m, math.inf) != (None, None):
        raise InputError("z_range_m is for a sample under a scanned beam; unset it")
    stack = _scaled(stack, angle_scale)._allowing(min_index)
    earlier, unused = _earlier(start, leds := stack.intensity is not None)
    if leds:
        check_intensities(stack, settings)
    elif spacing_m is not None:
        raise InputError("spacing_m is for intensities; fields have cubic voxels of voxel_size_m")
    if isinstance(settings._make_loss("field"), PhaseLoss):
        stack = dataclasses.replace(stack, phase_only=True)
    if absorption is True and stack.phase_only:
        raise InputError("absorption=true needs the amplitude; unset phase_only")
    source = getattr(settings.model, "source", None)
    if isinstance(source, nn.Module) and (own := _acquisition_of(source)):
        shape, voxel_size_m = shape or own.grid.shape, voxel_size_m or own.grid.voxel_size_m
    along_x = rotation_axis == "x"
    if leds:
        withheld = settings._withheld(len(stack.field))
        grid = sliced(stack, settings.model.name, shape, voxel_size_m, depth_m, spacing_m, withheld)
    else:
        grid = plan_grid(stack, settings.model.name, shape, voxel_size_m, depth_m, along_x)
    _log.info(
        "Grid of %s voxels of %.4g µm%s: %.3g times the pixel, %.3g per wavelength in the medium",
        "×".join(map(str, grid.shape)),
        grid.voxel_size_m * 1e6,
        f", in slices of {grid.spacing_m[0] * 1e6:.4g} µm" * (grid.aspect != 1),
        grid.voxel_size_m / stack.pixel_size_m,
        stack.wavelength_m / stack.medium_index / grid.voxel_size_m,
    )
    recording = Recording.of(stack, settings.dtype, settings.device)
    recording = recording.but(along_x=along_x, axis_px=float(axis_offset_px or 0))

    # A user's module keeps its geometry, and a user's parts may expect a real volume on the grid.
    groups = _OF_IMAGES | (set() if isinstance(source, nn.Module) else _OF_GEOMETRY)
    groups |= (
        {"spots"} if source in (None, *_MODELS) else set()
    )  # Only our own physics can judge them.
    groups = (groups if calibrate else set()) | ({"focus"} if refine_focus and not leds else set())
    if earlier and earlier.binding:
        groups &= {"frames", "spots"}
    prior = settings.make_prior(1.0)
    ours = source in (None, *_MODELS) and isinstance(prior, (*_PRIORS.values(), type(None)))
    absorbing = None if leds or (ours and not stack.phase_only) else False
    scope = Scope(
        extent_m=np.multiply(grid.shape, grid.voxel_size_m),
        may_widen=ours and shape is None and not isinstance(prior, Wavelet),
        lowest_index=min_index or stack.medium_index,
        groups=groups - (set() if axis_offset_px is None else {"axis"}),
        absorbing=absorbing if absorption == "auto" else bool(absorption),
        withheld=settings._withheld(len(stack.field)),
    )
    layout = _layout(settings, grid, z_range_m, reweight, stack)
    cost = Cost(scope, settings, layout)
    if leds:
        schedule = led_schedule(recording, cost)
    else:
        schedule = field_schedule(recording, cost, angle_scale, earlier)
    stages = Stages(recording, cost, schedule, final_passes)
    beyond = held_reals(schedule.rounds[-1], scope.absorbing, len(stack.field)) if leds else 0
    planes = z_range_m if z_range_m is None or layout.seeks else list(layout.z_range_m)
    stated = {"absorption": absorption, "spacing_m": spacing_m, "z_range_m": planes}
    return Problem(
        stages=stages.builders(),
        grid=grid,
        n_views=len(stack.field),
        settings=settings,
        data_bytes=settings.dtype.itemsize * (16 * stack.field.size + beyond),
        preview=schedule.preview,
        convert=functools.partial(converted, stages),
        stated=stated | {"reweight": reweight} | _rests_on(recording, cost),
        _thick=layout.thick and not recording.microscope.rotates,
        _summary={"start": f"not used, as {unused}"} if unused else {},
    )


def _rests_on(recording: Recording, cost: Cost) -> dict[str, Any]:
    """What a state rests on. A resume must not fit another problem into it."""
    return {
        "the images' shape": repr(recording.pixels),
        "the stated focus": float(recording.stack.focus_m),
        "the stated axis": repr((recording.microscope.across, recording.microscope.axis_px)),
        "what is calibrated": ", ".join(sorted(cost.scope.groups)),
        "the absorption": cost.scope.absorbing,
        "the model": cost.settings.model.name,
    }


def _earlier(start: object, leds: bool) -> tuple[Earlier | None, str | None]:
    """Return what the option ``start`` has to offer, or the reason why it has nothing."""
    if start is None or isinstance(start, Earlier):
        return start, None
    result = result_of(start)
    if leds:
        return None, "intensities are calibrated anew in every run"
    if result._handed_on is None:
        return None, "the earlier result holds no calibration of measured fields"
    if result.summary["status"] == "diverged":
        return None, "the earlier run diverged"
    return Earlier.of(result), None


def _layout(
    settings: Settings, grid: Grid, z_range_m: Any, reweight: bool | None, stack: FieldStack
) -> Layout:
    prior = settings.make_prior(1.0)
    plain = isinstance(prior, TotalVariation) and prior.spacing is None and prior.dims is None
    named = not hasattr(settings.model, "source")
    can_reweight = plain and getattr(prior, "isotropic", False)
    can_reweight = can_reweight and (grid.ndim == 3 or stack.intensity is not None)
    # Seen from all sides, organelles lose little contrast, and spared edges turn into staircases.
    by_default = can_reweight and stack.rotation_rad is None
    if reweight and not can_reweight:
        raise InputError(
            "reweight needs 3D fields or intensities, and plain isotropic total variation; unset it"
        )
    return Layout(
        grid=grid,
        z_range_m=checked_range(z_range_m, grid.shape[0] * grid.spacing_m[0]),
        thick=named and (plain or prior is None),
        seeks=isinstance(z_range_m, str),
        reweights=by_default if reweight is None else bool(reweight),
    )


def _scaled(stack: FieldStack, factor: float) -> FieldStack:
    if factor == 1:
        return stack
    if stack.rotation_rad is not None:
        return dataclasses.replace(stack, rotation_rad=factor * stack.rotation_rad)
    assert stack.illumination is not None
    lateral = factor * stack.illumination[:, 1:]
    if (sine := np.linalg.norm(lateral, axis=1).max()) >= 1:
        raise InputError(f"angle_scale={factor:g} gives a beam a lateral component of {sine:.3g}")
    axial = np.sqrt(1 - np.square(lateral).sum(1))
    return dataclasses.replace(stack, illumination=np.column_stack([axial, lateral]))


def _check(
    stack: FieldStack,
    min_index: float | None,
    final_passes: float | None,
    axis_offset_px: float | None,
    rotation_axis: str,
    angle_scale: float,
) -> None:
    if min_index is not None:
        check_positive(min_index=min_index)
        if min_index > stack.medium_index:
            raise InputError(f"min_index={min_index:g} is above the medium's index")
    if final_passes is not None:
        check_positive(final_passes=final_passes)
    if not (isinstance(angle_scale, Real) and 0 < abs(angle_scale) < math.inf):
        raise InputError(f"angle_scale must be a number other than zero, got {angle_scale!r}")
    if rotation_axis not in ("y", "x")[: stack.field.ndim - 1]:
        raise InputError(f"rotation_axis must be y, or in 3D x, got {rotation_axis!r}")
    if stack.rotation_rad is None and (axis_offset_px is not None or rotation_axis != "y"):
        raise InputError("axis_offset_px and rotation_axis are for a rotating sample")
    half = stack.field.shape[1 if rotation_axis == "x" else -1] / 2
    if not (isinstance(offset := axis_offset_px or 0, Real) and abs(offset) < half):
        raise InputError(f"axis_offset_px must lie within ±{half:g} pixels, got {offset!r}")

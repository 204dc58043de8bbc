"""A camera's measured fields."""

import dataclasses
import functools
import logging
import math
import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from bqnpm_torch.calibrate._focus import refocus, rough_focus
from bqnpm_torch.calibrate._images import batches, log_fields, to_data, valid_fields
from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.losses import PhaseLoss
from bqnpm_torch.losses._loss import as_loss
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Camera, Grid, Rytov, ScatteringModel
from bqnpm_torch.physics._core import CoreScattering, core_shape
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.physics.model import _acquisition_of, _predicts_logs
from bqnpm_torch.prox import Box
from bqnpm_torch.recon._layout import make_camera, padded_shape, plan_grid
from bqnpm_torch.recon._stage import make_misfit, make_stage
from bqnpm_torch.recon._weight import default_weight
from bqnpm_torch.recon.problem import Problem, Stage
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.recon.start import rytov_start

_log = logging.getLogger(__name__)

_OPTIONS = ("shape", "voxel_size_m", "refine_focus", "min_index", "final_passes")
# The last stage's work, in voxels times view gradients. The first passes do nearly all that can
# be seen, and on a large volume the rest would take hours.
_BUDGET = 5e8
_FEWEST_PASSES, _MOST_PASSES = 3, 50
# With a budget of this many passes, the stages before the last get one more each.
_AMPLE_PASSES = 8
# Views from which the focus and the weight are judged.
_PROBES = 8


def measured_problem(
    stack: FieldStack,
    settings: Settings | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    voxel_size_m: float | None = None,
    refine_focus: bool = True,
    min_index: float | None = None,
    final_passes: float | None = None,
) -> Problem:
    """Pose a reconstruction whose grid, start, focus and weight all follow from the fields.

    A short stage with the Rytov model gives the start, and three with the chosen model follow.
    Each begins by taking the focus and the prior's weight from the misfit of the volume so far.

    Args:
        shape: Voxel counts along z, y, x or z, x. By default the volume is as wide as the images.
        voxel_size_m: By default the pixel size; a whole fraction of it if Lippmann-Schwinger
            needs that, or a multiple if there are 16 or more pixels per wavelength in the medium.
        refine_focus: Correct a rotating sample's ``focus_m``. Under scanned illumination another
            focus only shifts the volume along z, so the stated one is kept.
        min_index: The lowest refractive index allowed; by default the medium's.
        final_passes: The most passes over the views in the last stage, within the run's
            ``max_passes``. By default a fixed amount of work, from 3 to 50 passes.
    """
    settings = settings or Settings()
    if stack.intensity is not None:
        raise InputError("these data are intensities, and only fields can be reconstructed")
    if min_index is not None:
        check_positive(min_index=min_index)
        if min_index > stack.medium_index:
            raise InputError(f"min_index={min_index:g} is above the medium's index")
    if isinstance(source := getattr(settings.model, "source", None), nn.Module) and (
        own := _acquisition_of(source)
    ):
        shape, voxel_size_m = shape or own.grid.shape, voxel_size_m or own.grid.voxel_size_m
    if isinstance(settings._make_loss("field"), PhaseLoss):
        stack = dataclasses.replace(stack, phase_only=True)
    if refine_focus not in (True, False):
        raise InputError(f"refine_focus must be true or false, got {refine_focus!r}")
    grid = plan_grid(stack, settings.model.name, shape, voxel_size_m)
    affordable = round(_BUDGET / math.prod(grid.shape) / len(stack.field))
    affordable = min(max(_FEWEST_PASSES, affordable), _MOST_PASSES)
    final_passes = affordable if final_passes is None else final_passes
    check_positive(final_passes=final_passes)
    brief = 2 if affordable >= _AMPLE_PASSES else 1
    _log.info(
        "Grid of %s voxels of %.4g µm: %.3g times the pixel, %.3g per wavelength in the medium",
        "×".join(map(str, grid.shape)),
        grid.voxel_size_m * 1e6,
        grid.voxel_size_m / stack.pixel_size_m,
        stack.wavelength_m / stack.medium_index / grid.voxel_size_m,
    )
    stages = _Stages(
        stack, settings, grid, refine_focus and stack.rotation_rad is not None, min_index
    )
    return Problem(
        stages=[
            *(functools.partial(stages.build, passes) for passes in (brief + 1, brief, brief)),
            functools.partial(stages.last, final_passes),
        ],
        grid=grid,
        n_views=len(stack.field),
        settings=settings,
        data_bytes=16 * settings.dtype.itemsize * stack.field.size,
    )


@dataclass(frozen=True)
class _Stages:
    stack: FieldStack
    settings: Settings
    grid: Grid
    refine_focus: bool
    min_index: float | None

    @torch.no_grad()
    def build(self, passes: float, x: Tensor | None, notes: dict[str, Any]) -> Stage:
        camera = self._camera(self.grid)
        probes = _spread_views(camera)
        focus_m, first = notes.get("focus_m", self.stack.focus_m), x is None
        if first and self.refine_focus:
            focus_m = rough_focus(self.stack, camera, probes)
        model = Rytov(camera) if x is None else self._model(camera, x)
        natural = "phase" if self.stack.phase_only else "field"
        loss = as_loss(natural) if first else self.settings._make_loss(natural)
        if _predicts_logs(model):
            images, plane_m = log_fields(self.stack, camera, focus_m)
        else:
            images, plane_m = valid_fields(self.stack, torch.arange(camera.n_views)) - 1, focus_m
        misfit = make_misfit(model, camera, images, self.stack.mask, loss, plane_m)
        x = self._start(camera, images, plane_m) if x is None else x
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            predicted = model(x, probes)
        if self.refine_focus and not first and isinstance(misfit.window, Window):
            focus_m += refocus(misfit, misfit.window, predicted, probes)
        return make_stage(
            self.settings,
            misfit,
            x,
            default_weight(misfit, camera, x, predicted, probes),
            constraint=Box(self._lowest_potential(camera), None),
            max_passes=passes,
            notes={"focus_m": float(focus_m)},
            stated={"the stated focus": self.stack.focus_m},
        )

    def last(self, passes: float, x: Tensor | None, notes: dict[str, Any]) -> Stage:
        stage = self.build(passes, x, notes)
        if self.refine_focus:
            found, stated = stage.notes["focus_m"] * 1e6, self.stack.focus_m * 1e6
            _log.info("Focus at %.3g µm, where %.3g µm was stated", found, stated)
        return stage

    def _camera(self, grid: Grid) -> Camera:
        return make_camera(self.stack, grid, padded_shape(self.stack, self.grid), self.settings)

    def _model(self, camera: Camera, x: Tensor) -> nn.Module:
        model = self.settings.model
        if model.name != "lippmann_schwinger":
            return model.build(camera)
        core = Grid(core_shape(x, camera.wavenumber), self.grid.voxel_size_m)
        if core == self.grid:
            return model.build(camera)
        return CoreScattering(camera, cast(ScatteringModel, model.build(self._camera(core))))

    def _start(self, camera: Camera, logs: np.ndarray, plane_m: float) -> Tensor:
        if self.min_index is None and np.sum(logs.imag**3) < 0:
            raise InputError(
                "the phase is mostly negative: set conjugate=true for fields in the exp(+iωt) "
                "convention, or min_index for a sample less dense than its medium"
            )
        data = [to_data(camera, logs[v.cpu().numpy()], v, plane_m) for v in batches(camera)]
        return rytov_start(camera, torch.cat(data), lowest=self._lowest_potential(camera))

    def _lowest_potential(self, camera: Camera) -> float:
        index = torch.tensor(self.min_index or camera.medium_index, dtype=torch.float64)
        return float(camera.potential(index))


def _spread_views(camera: Camera) -> Tensor:
    count = min(_PROBES, camera.n_views)
    return (2 * torch.arange(count, device=camera.device) + 1) * camera.n_views // (2 * count)

"""The true distance between a rotating sample's axis and the plane of its images."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from bqnpm_torch.calibrate._images import batches, to_data, valid_fields
from bqnpm_torch.data import FieldStack
from bqnpm_torch.losses import Misfit
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._numerics.tensors import crop

_SCAN_POINTS = 8  # On either side.
# How far one refinement reaches, in depths of field.
_REACH = 4.0
# Views surround the sample if the mean of their directions is shorter than this.
_BALANCED = 0.25
# Another plane is taken only if it leaves less than this share: of the amplitude's variance
# before there is a volume, and of the misfit after.
_FLATTER, _BETTER = 0.5, 0.99


def rough_focus(stack: FieldStack, camera: Camera, views: Tensor) -> float:
    """Return the focus that flattens the amplitude, if it is far better than the stated one.

    A transparent sample shows least in its own plane. Seen from all round, that is on average
    the plane of the axis. This catches errors so large that no volume would fit the data.
    """
    assert stack.rotation_rad is not None
    angles = stack.rotation_rad[views.cpu().numpy()]
    if stack.phase_only or abs(np.exp(1j * angles).mean()) > _BALANCED:
        return stack.focus_m
    parts = [(to_data(camera, valid_fields(stack, v) - 1, v), v) for v in batches(camera, views)]

    def variance(focus_m: float) -> float:
        images = (crop(camera.to_pixels(*part, -focus_m), stack.field.shape[1:]) for part in parts)
        return sum(float(((1 + image).abs() - 1).square().sum()) for image in images)

    reach_m = max(stack.field.shape[1:]) * stack.pixel_size_m / 2
    return _minimise(variance, stack.focus_m, reach_m, _FLATTER)


def refocus(misfit: Misfit, window: Window, predicted: Tensor, views: Tensor) -> float:
    """Move the window's plane to where the data ``predicted`` fit best; return by how much."""
    camera, before = window.camera, window.focus_m

    def loss(focus_m: float) -> float:
        window.focus_m = focus_m
        return float(torch.view_as_real(misfit._relative_residual(predicted, views)).square().sum())

    aperture = min(camera.na, camera.medium_index, camera.wavelength_m / (2 * camera.pixel_size_m))
    depth_m = camera.wavelength_m * camera.medium_index / aperture**2
    window.focus_m = _minimise(loss, before, _REACH * depth_m, _BETTER)
    return window.focus_m - before


def _minimise(cost: Callable[[float], float], centre: float, reach: float, share: float) -> float:
    """Scan, then polish; stay at ``centre`` unless the cost falls below ``share`` of its own."""
    step = reach / _SCAN_POINTS
    costs = {i: cost(centre + i * step) for i in range(-_SCAN_POINTS, _SCAN_POINTS + 1)}
    best = min(costs, key=costs.__getitem__)
    found = minimize_scalar(
        lambda i: cost(centre + float(i) * step),
        bounds=(best - 1, best + 1),
        options={"xatol": 0.02},
    )
    gains = math.isfinite(found.fun) and found.fun < share * costs[0]
    return centre + float(found.x) * step if gains else centre

"""What every kind of data goes through on its way into a stage."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bqnpm_torch.errors import InputError
from bqnpm_torch.losses import FieldLoss, Loss, Misfit
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Acquisition, Camera
from bqnpm_torch.physics.model import _acquisition_of
from bqnpm_torch.recon._curvature import born_hessian
from bqnpm_torch.recon.problem import Stage
from bqnpm_torch.recon.settings import Settings


def make_misfit(
    model: nn.Module,
    acquisition: Acquisition,
    measured: np.ndarray,
    mask: np.ndarray | None,
    loss: Loss,
    focus_m: float | None = None,
    shifts_px: Tensor | None = None,
    precision: Tensor | None = None,
    kind: type[Misfit] = Misfit,
) -> Misfit:
    """Compare ``model`` with images or antennas' fields, which ``acquisition`` describes.

    Args:
        focus_m: Of images that are a window on the field; ``None`` if they hold all of it.
    """
    own, window = _acquisition_of(model), None
    data = torch.tensor(measured, device=acquisition.device)
    if own is not None:
        _check_same(own, acquisition)
    if isinstance(own, Camera):
        if focus_m is None and type(loss) is FieldLoss and own.image_shape == data.shape[1:]:
            views = torch.arange(len(data), device=data.device)
            data = own.from_pixels(data.to(own.dtype.to_complex()), views)
        else:
            window = Window(own, data.shape[1:], focus_m or 0.0, shifts_px)
    valid = None if mask is None else torch.tensor(mask, device=data.device)
    details: dict[str, Any] = {"acquisition": acquisition, "precision": precision}
    return kind(model, data, valid, loss=loss, window=window, **details)


def make_stage(
    settings: Settings,
    misfit: Misfit,
    start: Tensor,
    weight: float,
    steps_per_pass: int | None = None,
    solves: bool = False,
    plain: bool = False,
    **details: Any,
) -> Stage:
    """Add the prior, at its default ``weight`` unless the settings have one.

    A ``plain`` stage has no model of the Hessian.
    """
    tighten = functools.partial(settings.model.set_tolerance, misfit.model)
    prior = settings.make_prior(weight)
    details.setdefault("withheld", settings._withheld(len(misfit.weights)))
    stage = Stage(misfit=misfit, start=start, prior=prior, tighten=tighten, **details)
    stage.hessian = None if plain else born_hessian(misfit, stage._fitted, steps_per_pass, solves)
    return stage


def _check_same(own: Acquisition, needed: Acquisition) -> None:
    for name in "grid", "wavelength_m", "medium_index", "pixel_size_m", "dtype", "device":
        has, needs = (getattr(a, name, None) for a in (own, needed))
        if has != needs and not (isinstance(has, float) and math.isclose(has, needs or 0)):
            raise InputError(f"the model's acquisition has {name}={has}, and the problem {needs}")

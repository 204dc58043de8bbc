"""Recognising a stage, so that a checkpoint goes on only with the problem that it belongs to."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim import ProximalOptimizer
from bqnpm_torch.recon.problem import Problem, Stage

#: These say how closely the problem is solved, and may change.
ACCURACY = ("tol", "prox_tol", "prox_max_iter")
#: A setting, its default in a checkpoint, and today's. That stage keeps the old one.
_NEW_DEFAULTS = [("sr1", None, "bounding")]
#: An entry, what released checkpoints call it, and its name today.
_RENAMED = [("the model", "Screens", "BeamPropagation")]
# Another device rounds differently, by less than this share.
_TOLERANCE = 1e-4
_SOLVER_ACCURACY = ("tol", "max_iter", "samples_per_wavelength")


def posed(problem: Problem) -> dict[str, Any]:
    """Describe what must agree before a checkpoint's volume can be put into any stage."""

    return {name: _plain(value) for name, value in problem.stated.items()} | {
        "the number of views": problem.n_views,
        "the grid": repr(problem.grid),
        "the precision": str(problem.settings.dtype),
    }


def fingerprint(stage: Stage, optimizer: ProximalOptimizer) -> dict[str, Any]:
    """Describe all that shapes the iterates, in terms that an error message can quote."""
    misfit, box, prior = stage.misfit, stage.constraint, stage.prior
    acquisition, data = misfit.acquisition, misfit.data
    optics = {f"the {k}": getattr(acquisition, k, None) for k in ("na", "pixel_size_m")}
    settings = {} if prior is None else {k: v for k, v in vars(prior).items() if k[0] != "_"}
    skipped = ("params", "prior", "constraint", *ACCURACY)
    values = {
        "the grid": repr(acquisition.grid),
        "the wavelength": float(acquisition.wavelength_m),
        "the medium's index": float(acquisition.medium_index),
        "the number of views": len(data),
        "the views that are fitted": torch.tensor(stage._fitted, device="cpu") + 1,
        **optics,
        **stage.stated,
        "the geometry (angles, illumination or antennas)": acquisition._geometry(),
        "the focus": getattr(misfit.window, "focus_m", None),
        "the mask": misfit.mask,
        "the precision": str(stage.start.dtype),
        "the model": type(misfit.model).__name__,
        "the model's own parameters": [*misfit.model.parameters()],
        **_arguments("the model", misfit.model, _SOLVER_ACCURACY),
        "the loss": repr(misfit.loss),
        **_arguments("the loss", misfit.loss),
        "the lower bound": None if box is None else box.lower,
        "the upper bound": None if box is None else box.upper,
        "the prior": type(prior).__name__,
        **{f"the prior's {name}": value for name, value in ({"weight": 0.0} | settings).items()},
        "the optimizer": type(optimizer).__name__,
    } | {name: value for name, value in optimizer.param_groups[0].items() if name not in skipped}
    # It shows what a function has hidden in its closure. All else changes it too, so it is last.
    hidden = {"the loss of an empty volume": _plain(misfit.weights)}
    return {name: _plain(value) for name, value in values.items()} | of_data(data) | hidden


def of_data(data: Tensor) -> dict[str, Any]:
    """Return the part of a fingerprint that tells one measurement from another."""
    ramp = torch.linspace(1, 2, len(data), device=data.device)
    checksum = float((data.abs().flatten(1).mean(1) * ramp).sum())
    return {"the data's checksum": checksum, "the data's phase": _plain(data)}


def check_same(saved: dict[str, Any] | None, current: dict[str, Any]) -> None:
    """Refuse to go on with other data or settings than the checkpoint's."""
    for name, was in (saved or {}).items():
        now = current.get(name)
        if isinstance(was, list) and isinstance(now, list):
            if len(was) != len(now) or math.dist(was, now) > _TOLERANCE * math.hypot(*was):
                raise InputError(f"cannot resume: {name} has changed")
        elif (
            name not in ACCURACY and was != now and (name, was, now) not in _NEW_DEFAULTS + _RENAMED
        ):
            numbers = isinstance(was, float) and isinstance(now, float)
            if not (numbers and math.isclose(was, now or 0.0, rel_tol=_TOLERANCE)):
                was, now = ("an array" if isinstance(v, list) else repr(v) for v in (was, now))
                raise InputError(f"cannot resume: {name} was {was}, and is now {now}")


def _arguments(owner: str, module: nn.Module, skipped: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the numbers and words that a user's modules were made with, such as Huber's δ."""
    found: dict[str, Any] = {}
    for part in module.modules():
        if not type(part).__module__.startswith("bqnpm_torch."):
            for name in inspect.signature(type(part).__init__).parameters.keys() - skipped:
                if isinstance(value := vars(part).get(name), int | float | str):
                    found.setdefault(f"{owner}'s {name}", value)
    return found


def _plain(value: Any) -> Any:
    """Reduce arrays to a few random projections, which any change moves and rounding does not."""
    if isinstance(value, Tensor | np.ndarray):
        value = [torch.as_tensor(value, device=getattr(value, "device", "cpu"))]
    if isinstance(value, list) and all(isinstance(part, Tensor) for part in value):
        return [number for part in value for number in _projections(part)]
    if isinstance(value, bool | int | float | str | None):
        return value.item() if isinstance(value, np.generic) else value
    return repr(value) if isinstance(value, tuple | list) else type(value).__name__


def _projections(values: Tensor) -> list[float]:
    values = values.detach().resolve_conj()
    flat = (torch.view_as_real(values) if values.is_complex() else values).flatten().cpu().numpy()
    flat = np.nan_to_num(flat.astype(np.float32), posinf=1, neginf=-1)
    width = math.isqrt(len(flat)) + 1
    square = np.pad(flat, (0, width * width - len(flat))).reshape(width, width)
    rows, columns = np.random.RandomState(0).normal(size=(2, 4, width)).astype(np.float32)
    return ((rows @ square) * columns).sum(1).tolist()

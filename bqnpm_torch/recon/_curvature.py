"""The curvature that a misfit knows: the Born normal operator as each subset's Hessian."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.losses import AmplitudeLoss, FieldLoss, Misfit, PhaseLoss
from bqnpm_torch.losses._gain_corrected import GainCorrectedMisfit
from bqnpm_torch.optim import Hessian, HessianModel
from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._normal import BornNormal
from bqnpm_torch.physics._scanned_normal import ScannedNormal
from bqnpm_torch.physics.model import _acquisition_of


def born_hessian(
    misfit: Misfit,
    views: Sequence[int] | None = None,
    steps_per_pass: int | None = None,
    solves: bool = False,
) -> Hessian | None:
    """Return a model of the subsets' Hessians, or nothing without a camera or for another loss.

    The subsets take turns at the fitted ``views``, by default all. A model that ``solves`` takes
    the volume to repeat.

    It ignores the mask and the window, and that the phase loss sees only a part of the field. All
    three overstate the curvature, which is safe.
    """
    camera = _acquisition_of(misfit.model)
    amplitudes = isinstance(misfit, GainCorrectedMisfit) and type(misfit.loss) is AmplitudeLoss
    if not (
        isinstance(camera, Camera) and (amplitudes or type(misfit.loss) in (FieldLoss, PhaseLoss))
    ):
        return None
    # On average, an amplitude shows half of a change in the field.
    weights = misfit.weights / 2 if amplitudes else misfit.weights
    fitted = list(range(len(weights)) if views is None else views)
    if misfit.window is not None:  # A sum over pixels, and not over their Fourier coefficients.
        weights = weights * math.prod(camera.image_shape)

    if solves:  # Its solve is with the mean over the fitted views.
        weights = weights * weights.new_tensor([view in fitted for view in range(len(weights))])

    @functools.cache
    def normal(absorbing: bool) -> Any:
        if solves:
            return ScannedNormal(camera, weights / len(fitted), absorbing)
        return BornNormal(camera, weights, absorbing)

    def solve(v: Tensor, shift: float) -> Tensor:
        return normal(v.is_complex()).solve(v, shift)

    def hessian(v: Tensor, counts: Sequence[int]) -> Tensor:
        of_views = torch.zeros(len(weights), dtype=torch.long, device="cpu")
        of_views[fitted] = torch.tensor(counts, device="cpu").repeat(len(fitted))[: len(fitted)]
        return normal(v.is_complex())(v, of_views).mul_(
            len(counts) / (1 if solves else len(fitted))
        )

    return HessianModel(hessian, solve if solves else None, steps_per_pass)

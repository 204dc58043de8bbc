"""A weight for the prior that follows from the data."""

import math

import torch
from torch import Tensor

from bqnpm_torch.recon._images import crop
from bqnpm_torch.recon._pixel_misfit import PixelMisfit

_FACTOR = 0.03


def default_weight(misfit: PixelMisfit, x: Tensor, predicted: Tensor, views: Tensor) -> float:
    camera = misfit.camera
    residual = misfit.relative_residual(predicted, views)
    wide = residual.new_zeros(len(views), *camera.image_shape)
    crop(wide, residual.shape[1:]).copy_(residual)
    seen = camera.from_pixels(wide, views)
    level = math.sqrt(float(seen.abs().square().sum()) * wide[0].numel() / len(views))
    mass, energy = float(x.abs().sum()), float(x.square().sum())
    if not energy:
        return 0.0
    contrast = energy / mass
    width = (mass / contrast) ** (1 / x.ndim)
    return _FACTOR * level / (contrast * width ** (x.ndim - 1))

"""A weight for the prior that follows from the data."""

import math

from torch import Tensor

from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._numerics.tensors import crop

# Chosen on 2D samples of 4 to 20 wavelengths, with up to 40% noise.
_SHRINKAGE_PER_MISFIT = 0.12


def shrinking_weight(x: Tensor, misfit: float) -> float:
    """Return the weight that shrinks the contrast by a fixed, small share of a relative misfit.

    As the loss is relative, ``λ·TV(x)`` is the share by which the prior shrinks ``x``. The total
    variation is taken to be that of a uniform cube with the same ``‖x‖₁`` and ``‖x‖₂``,
    which noise in ``x`` hardly changes.
    """
    size = x.abs()
    mass, energy = float(size.sum()), float(size.square().sum())
    if not energy:
        return 0.0
    contrast = energy / mass
    surface = 2 * x.ndim * (mass / contrast) ** (1 - 1 / x.ndim)
    return _SHRINKAGE_PER_MISFIT * misfit / (contrast * surface)


def in_pupil(camera: Camera, residual: Tensor, views: Tensor) -> float:
    """Return a view's typical norm inside the pupil; what lies outside never reaches the volume."""
    wide = residual.new_zeros(len(views), *camera.image_shape)
    crop(wide, residual.shape[1:]).copy_(residual)
    seen = camera.from_pixels(wide, views)
    return math.sqrt(float(seen.abs().square().sum()) * wide[0].numel() / len(views))

"""Telling noise from misfit: noise is as strong far from the sample, and in fine detail."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._numerics.tensors import crop, outer
from bqnpm_torch.physics.grid import centred

# The share of the pixels that count as far from the sample.
_BACKGROUND = 0.3
# Speckle's mean power over the pupil may be this many times what its median suggests.
_UNEVEN = 1.5


def noise_in(residual: Tensor, camera: Camera, images: Tensor, valid: Tensor | None) -> float:
    """Return the norm of the noise in what a model leaves of the camera's ``images``."""
    # A wrong background is as strong far from the sample as noise is, but it is smooth.
    far = float(_background_residual(residual, images, valid).abs().norm())
    return min(far, _flat_part(camera, residual))


def _background_residual(residual: Tensor, images: Tensor, valid: Tensor | None) -> Tensor:
    """Return the residual where ``images`` are faintest, scaled to stand for all valid pixels."""
    width = [1, *[max(3, n // 12) for n in images.shape[1:]]]
    size = ndimage.uniform_filter(images.abs().cpu().numpy(), width)
    seen = np.ones(size.shape, bool) if valid is None else valid.cpu().numpy()
    far = seen & (size <= np.quantile(size[seen], _BACKGROUND))
    return residual * torch.as_tensor(far, device=images.device) * math.sqrt(seen.sum() / far.sum())


def rough_part(residual: Tensor) -> Tensor:
    """Return each view's norm of what changes from pixel to pixel, as noise does all over."""
    change = (residual - residual.roll(1, -1)).abs().flatten(1)
    # The median of a complex normal's size is √ln 2 of its root mean square.
    return change.median(1).values * math.sqrt(residual[0].numel() / 2 / math.log(2))


def _flat_part(camera: Camera, residual: Tensor) -> float:
    """Return the norm of what lies outside the pupil, or is spread evenly over it."""
    views = torch.arange(len(residual), device=residual.device)
    taper = outer([(centred(n, residual.real) * (math.pi / n)).cos() for n in residual.shape[1:]])
    wide = residual.new_zeros(len(views), *camera.image_shape)
    crop(wide, taper.shape).copy_(residual * taper / taper.square().mean().sqrt())
    power = camera.from_pixels(wide, views).abs().square() * wide[0].numel()
    seen = camera._pupil(views).weight > 0
    even = sum(p[s].median() * s.sum() for p, s in zip(power, seen, strict=True) if s.any())
    outside = (wide.abs().square().sum() - power.sum()).clamp(min=0)
    return math.sqrt(outside + _UNEVEN * even / math.log(2))


def excess(misfit: float, noise: float) -> float:
    return math.sqrt(max(0.0, misfit**2 - noise**2))


def typical_power(powers: Tensor, share: float) -> float:
    """Return the mean power of noise from a quantile, as its distribution is exponential."""
    some = powers[:: 1 + len(powers) // (1 << 16)]
    return float(some.kthvalue(math.ceil(share * len(some))).values) / -math.log1p(-share)

"""Telling noise from misfit: noise is as strong far from the sample as on it."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

# The share of the pixels that count as far from the sample.
_BACKGROUND = 0.3


def background_residual(residual: Tensor, images: Tensor, valid: Tensor | None) -> Tensor:
    """Return the residual where ``images`` are faintest, scaled to stand for all valid pixels."""
    width = [1, *[max(3, n // 12) for n in images.shape[1:]]]
    size = ndimage.uniform_filter(images.abs().cpu().numpy(), width)
    seen = np.ones(size.shape, bool) if valid is None else valid.cpu().numpy()
    far = seen & (size <= np.quantile(size[seen], _BACKGROUND))
    return residual * torch.as_tensor(far, device=images.device) * math.sqrt(seen.sum() / far.sum())


def rough_part(residual: Tensor, lag: int = 1) -> Tensor:
    """Return each view's norm of what changes within ``lag`` pixels, as noise does all over."""
    lag = min(lag, residual.shape[-1] - 1)
    change = (residual[..., lag:] - residual[..., : residual.shape[-1] - lag]).abs().flatten(1)
    # The median of a complex normal's size is √ln 2 of its root mean square.
    return change.median(1).values * math.sqrt(residual[0].numel() / 2 / math.log(2))


def excess(misfit: float, noise: float) -> float:
    return math.sqrt(max(0.0, misfit**2 - noise**2))

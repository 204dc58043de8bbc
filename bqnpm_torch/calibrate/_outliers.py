"""Spots and views that no volume explains."""

import numpy as np
import torch
from scipy import ndimage

from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._noise import excess, rough_part
from bqnpm_torch.calibrate._scale import unbin_mask

# An outlier's residual exceeds so many times the usual one, and this share of the signal.
_OUTLYING_VIEW, _OUTLYING_PIXEL, _OUTLYING_SHARE = 3.0, 6.0, 0.12
# A spot that shows in this share of the frames is taken to be in all.
_FIXED_SPOT = 0.3
# A spot takes in the pixels near it that reach this share of its threshold.
_HALO = 0.4
# Dust leaves most views at least this share of the sample's signal.
_LEAST_KEPT = 0.6


def _spots(estimate: CoarseEstimate) -> np.ndarray:
    """Mark the spots that no volume explains: dust, and phases that failed to unwrap."""
    size = estimate.residual.abs().cpu().numpy()
    flat = size.reshape(len(size), -1)
    usual = np.maximum(np.quantile(flat, 0.6, axis=1), np.quantile(flat, 0.6))
    peak = np.median(estimate.data.abs().flatten(1).amax(1).cpu().numpy())
    limit = np.maximum(_OUTLYING_PIXEL * usual, _OUTLYING_SHARE * peak)
    spots = (flat > limit[:, None]).reshape(size.shape)
    if not spots.any():
        return spots
    spots |= spots.mean(0) > _FIXED_SPOT
    around = np.ones((1, *[3] * (size.ndim - 1)), bool)
    halo = (flat > _HALO * limit[:, None]).reshape(size.shape)
    return ndimage.binary_dilation(ndimage.binary_dilation(spots, around, 2, halo), around)


def distrust_outliers(estimate: CoarseEstimate) -> bool:
    """Mask the spots, unless they are the sample itself. Return whether that changes the fit."""
    spots, recording = _spots(estimate), estimate.recording
    clear = torch.as_tensor(~spots, device=estimate.trust.device)
    sample = (estimate.data - estimate.residual).abs().square() * (estimate.trust > 0)
    kept = (sample * clear).flatten(1).sum(1) / sample.flatten(1).sum(1)
    if not (estimate.trust * ~clear).any() or kept.nanmedian() < _LEAST_KEPT:
        return False
    left = estimate.trust * estimate.residual.abs().square()
    estimate.trust = estimate.trust * clear
    mask = np.ones(recording.stack.field.shape, bool)
    mask[recording.views] = ~unbin_mask(spots, recording.pixels, estimate.binning)
    estimate.recording = recording.masked(mask)
    return bool((left * ~clear).sum() > _OUTLYING_SHARE * left.sum())


def outlying_views(estimate: CoarseEstimate) -> np.ndarray:
    trusted = estimate.trust > 0
    misfits = (estimate.residual * trusted).abs().flatten(1).norm(dim=1)
    noise, signal = (
        rough_part(estimate.residual),
        estimate.data.abs().flatten(1).norm(dim=1).median(),
    )
    if excess(float(misfits.median()), float(noise.median())) > _OUTLYING_SHARE * signal:
        return np.zeros(len(misfits), bool)  # The estimate is no judge of these data.
    usual = torch.maximum(misfits.median(), noise)
    outlying = misfits > torch.maximum(_OUTLYING_VIEW * usual, _OUTLYING_SHARE * signal)
    kept = trusted.flatten(1).float().mean(1)
    return (outlying | (kept < 0.6 * kept.median())).cpu().numpy()

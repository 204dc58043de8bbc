"""Spots and views that no volume explains."""

import numpy as np
import torch
from scipy import ndimage

from bqnpm_torch.calibrate._noise import excess, rough_part
from bqnpm_torch.calibrate._scale import unbin_mask
from bqnpm_torch.calibrate._scout import Scout

# An outlier's residual exceeds so many times the usual one, and this share of the signal.
_OUTLYING_VIEW, _OUTLYING_PIXEL, _OUTLYING_SHARE = 3.0, 6.0, 0.12
# A spot that shows in this share of the frames is taken to be in all.
_FIXED_SPOT = 0.3
# A spot takes in the pixels near it that reach this share of its threshold.
_HALO = 0.4
# Dust leaves most views at least this share of the sample's signal.
_LEAST_KEPT = 0.6


def find_spots(scout: Scout) -> np.ndarray:
    """Mark the spots that no volume explains: dust, and phases that failed to unwrap."""
    size = scout.residual.abs().cpu().numpy()
    flat = size.reshape(len(size), -1)
    usual = np.maximum(np.quantile(flat, 0.6, axis=1), np.quantile(flat, 0.6))
    peak = np.median(scout.data.abs().flatten(1).amax(1).cpu().numpy())
    limit = np.maximum(_OUTLYING_PIXEL * usual, _OUTLYING_SHARE * peak)
    spots = (flat > limit[:, None]).reshape(size.shape)
    if not spots.any():
        return spots
    spots |= spots.mean(0) > _FIXED_SPOT
    around = np.ones((1, *[3] * (size.ndim - 1)), bool)
    halo = (flat > _HALO * limit[:, None]).reshape(size.shape)
    return ndimage.binary_dilation(ndimage.binary_dilation(spots, around, 2, halo), around)


def distrust_outliers(scout: Scout) -> bool:
    """Mask the spots, unless they are the sample itself. Return whether there are new ones."""
    spots, recording = find_spots(scout), scout.recording
    clear = torch.as_tensor(~spots, device=scout.trust.device)
    sample = (scout.data - scout.residual).abs().square() * (scout.trust > 0)
    kept = (sample * clear).flatten(1).sum(1) / sample.flatten(1).sum(1)
    if not (scout.trust * ~clear).any() or kept.nanmedian() < _LEAST_KEPT:
        return False
    scout.trust = scout.trust * clear
    mask = np.ones(recording.stack.field.shape, bool)
    mask[recording.views] = ~unbin_mask(spots, recording.pixels, scout.binning)
    scout.recording = recording.masked(mask)
    return True


def outlying_views(scout: Scout) -> np.ndarray:
    trusted = scout.trust > 0
    misfits = (scout.residual * trusted).abs().flatten(1).norm(dim=1)
    noise, signal = rough_part(scout.residual), scout.data.abs().flatten(1).norm(dim=1).median()
    if excess(float(misfits.median()), float(noise.median())) > _OUTLYING_SHARE * signal:
        return np.zeros(len(misfits), bool)  # The scout is no judge of these data.
    usual = torch.maximum(misfits.median(), noise)
    outlying = misfits > torch.maximum(_OUTLYING_VIEW * usual, _OUTLYING_SHARE * signal)
    kept = trusted.flatten(1).float().mean(1)
    return (outlying | (kept < 0.6 * kept.median())).cpu().numpy()

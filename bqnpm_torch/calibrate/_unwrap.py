"""The complex phase of many fields, quickly."""

import math

import numpy as np
import torch
from scipy import ndimage

from bqnpm_torch.data import phase as general
from bqnpm_torch.data._pixels import border

# Most of the border shows the medium, or else its lowest part comes nearest to it.
_BORDER_QUANTILE = 0.25
# Of the usual amplitude.
_VANISHING = 0.5


def _past_spikes(field: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """A wild pixel can add a turn to the rest of a row. Follow a smoothed wave past it."""
    guide = np.unwrap(np.angle(ndimage.uniform_filter1d(field / np.abs(field), 5, mode="nearest")))
    guided = phase + math.tau * np.round((guide - phase) / math.tau)
    fewer = np.abs(guided[:, -1] - guided[:, 0]) < np.abs(phase[:, -1] - phase[:, 0]) - math.pi
    return np.where(fewer[:, None], guided, phase).astype(phase.dtype)


def _past_vortices(field: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """A strong scatterer's focus can add a turn where the wave nearly vanishes. Take it back."""
    size, count = np.abs(field), field.shape[1]
    step = phase[:, -1] - phase[:, 0] - np.median(np.diff(phase, append=phase[:, -1:]), 1) * count
    turns = np.round(step / math.tau) * (size.min(1) < _VANISHING * np.median(size, 1))
    beyond = np.arange(count) > size.argmin(1)[:, None]
    return (phase - math.tau * turns[:, None] * beyond).astype(phase.dtype)


def complex_phase(field: np.ndarray) -> np.ndarray:
    """Return ``log|u| + i·phase``. A phase without vortices is simply summed along its rows."""
    waves = torch.from_numpy(np.ascontiguousarray(field))
    planes = waves.angle().view(len(waves), -1, waves.shape[-1])
    turns = (planes.diff(dim=2, prepend=planes[..., :1]) / math.tau).round_().cumsum_(2)
    first = planes[..., :1]
    turns += (first.diff(dim=1, prepend=first[:, :1]) / math.tau).round_().cumsum_(1)
    phase = (planes - math.tau * turns).view(waves.shape).numpy()
    if phase.ndim == 2:
        phase = _past_vortices(field, _past_spikes(field, phase))
    elif phase.shape[1] > 1:
        torn = np.abs(np.diff(phase, axis=1)).max((1, 2)) > 1.001 * math.pi
        if torn.any():
            phase[torn] = general.complex_phase(field[torn]).imag
    level = np.quantile(phase[:, border(phase.shape[1:])], _BORDER_QUANTILE, axis=1)
    phase -= (math.tau * np.round(level / math.tau)).reshape(-1, *[1] * (phase.ndim - 1))
    return torch.complex(waves.abs().clamp_(min=1e-6).log_(), torch.from_numpy(phase)).numpy()

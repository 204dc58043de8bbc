"""How close a refractive index is to the truth."""

import math

from torch import Tensor


def snr_db(index: Tensor, truth: Tensor) -> float:
    """Return the paper's ``20 log₁₀(‖n‖ / ‖n − n̂‖)``. It flatters: an empty volume scores 34."""
    error = _norm(index - truth)
    return 20 * math.log10(_norm(truth) / error) if error else math.inf


def contrast_error(index: Tensor, truth: Tensor, medium_index: float) -> float:
    """Return ``‖n̂ − n‖ / ‖n − n₀‖``, which is 1 for an empty volume."""
    return _norm(index - truth) / (_norm(truth - medium_index) or math.nan)


def _norm(volume: Tensor) -> float:
    return math.sqrt(volume.square().sum())

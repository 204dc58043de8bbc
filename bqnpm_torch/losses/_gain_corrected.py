"""A misfit of amplitudes that does not know how bright each view's light was."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.losses._loss import AmplitudeLoss
from bqnpm_torch.losses._misfit import Misfit
from bqnpm_torch.physics._beam_propagation import BeamPropagation
from bqnpm_torch.physics._numerics.tensors import per_view
from bqnpm_torch.physics.model import _predicts_logs

# Views of a batch share the copies of the volume and of its gradient, and keep this many voxels.
_BATCH_VOXELS, _BATCH_VIEWS = 1 << 24, 6


class GainCorrectedMisfit(Misfit):
    """Scales each predicted image by the factor that brings its amplitude nearest to the data.

    A brightness that is fixed beforehand is a little wrong, as the sample changes an image's mean.
    Under a beam from the pupil's edge, the volume would take up that error as a broad phase.

    The loss is given the predicted amplitude with no phase, as the camera would record it.

    Attributes:
        free: Whether each view is scaled. An absorbing volume needs some that are not, or it turns
            into a haze under ever brighter light.
    """

    free: Tensor

    def fit_gains(self, free: np.ndarray, fitted: np.ndarray) -> None:
        """Take the marks of the views that are scaled, and of those that set the loss's size."""
        self.free = torch.tensor(free, device=self.data.device)
        size = 2 * self._empty[np.flatnonzero(fitted)].mean()
        self.weights /= size
        self._empty /= size

    def residual(self, predicted: Tensor, measured: Tensor, views: Tensor) -> Tensor:
        images = predicted if self.window is None else self.window(predicted, views)
        logs, axes = _predicts_logs(self.model), tuple(range(1, images.ndim))
        ours = amplitude(images, logs)
        theirs = measured.real.exp() if logs else 1 + measured.real
        with torch.no_grad():  # At its optimum, the factor adds nothing to the gradient.
            valid = ours if self.mask is None else ours * self.mask[self._row[views]]
            overlap, energy = ((valid * a).sum(axes, keepdim=True) for a in (theirs, ours))
            gain = torch.where(per_view(self.free[views], ours), overlap / (energy + 1e-12), 1)
        ours = gain.clamp(min=1e-6) * ours
        return self._compare(ours.log() if logs else ours - 1, measured)

    def _compare(self, predicted: Tensor, measured: Tensor) -> Tensor:
        if type(self.loss) is AmplitudeLoss and not _predicts_logs(self.model):
            return predicted.real - measured.real  # The same, as neither has a phase.
        return super()._compare(predicted.to(measured.dtype), measured)

    def _batches(self, views: Sequence[int] | None) -> Sequence[Tensor]:
        batches = super()._batches(views)
        if not (batches and isinstance(self.model, BeamPropagation)):
            return batches
        size = min(_BATCH_VIEWS, _BATCH_VOXELS // math.prod(self.acquisition.grid.shape))
        return torch.cat(list(batches)).split(max(size, self.model.batch_size))


def amplitude(images: Tensor, logs: bool) -> Tensor:
    """Return ``|u / u_in|`` from its logarithm or from ``u / u_in − 1``, quicker than ``abs``."""
    real, imaginary = torch.view_as_real(images).unbind(-1)
    return real.exp() if logs else ((1 + real).square() + imaginary.square() + 1e-12).sqrt()

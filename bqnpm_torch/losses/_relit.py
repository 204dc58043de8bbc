"""A misfit of amplitudes that does not know how bright each view's light was."""

import torch
from torch import Tensor

from bqnpm_torch.losses._misfit import Misfit
from bqnpm_torch.physics._numerics.tensors import per_view
from bqnpm_torch.physics.model import _predicts_logs


class RelitMisfit(Misfit):
    """Scales each predicted image by the factor that brings its amplitude nearest to the data.

    A brightness that is fixed beforehand is a little wrong, as the sample changes an image's mean.
    Under a beam from the pupil's rim, the volume would take up that error as a broad phase.

    Attributes:
        free: Whether each view is scaled. An absorbing volume needs some that are not, or it turns
            into a haze under ever brighter light.
    """

    free: Tensor

    def residual(self, predicted: Tensor, measured: Tensor, views: Tensor) -> Tensor:
        images = predicted if self.window is None else self.window(predicted, views)
        logs, axes = _predicts_logs(self.model), tuple(range(1, images.ndim))
        with torch.no_grad():  # At its optimum, the factor adds nothing to the gradient.
            ours, theirs = (a.real.exp() if logs else (1 + a).abs() for a in (images, measured))
            valid = ours if self.mask is None else ours * self.mask[self._row[views]]
            overlap, energy = ((valid * a).sum(axes, keepdim=True) for a in (theirs, ours))
            gain = torch.where(per_view(self.free[views], ours), overlap / (energy + 1e-12), 1)
            gain.clamp_(min=1e-6)
        return self._compare(images + gain.log() if logs else gain * images + (gain - 1), measured)

"""A misfit on the camera's own pixels."""

import torch
from torch import Tensor

from bqnpm_torch.physics import Camera, Rytov, ScatteringModel
from bqnpm_torch.recon._images import crop
from bqnpm_torch.recon.misfit import Misfit


class PixelMisfit(Misfit):
    """Compares images, so that nothing is assumed of masked pixels or of those beyond the border.

    Args:
        images: ``u / u_in − 1``, or ``log(u / u_in)`` for the Rytov model.
        focus_m: The distance of their plane behind the volume's centre.
        phase_only: Let the model have whatever amplitude it likes.
    """

    def __init__(
        self,
        model: ScatteringModel,
        images: Tensor,
        mask: Tensor | None,
        focus_m: float,
        phase_only: bool,
    ) -> None:
        super().__init__(model, images, mask)
        self.focus_m, self.phase_only = focus_m, phase_only

    @property
    def camera(self) -> Camera:
        assert isinstance(self.model.acquisition, Camera)
        return self.model.acquisition

    def residual(self, predicted: Tensor, measured: Tensor, views: Tensor) -> Tensor:
        images = crop(self.camera.to_pixels(predicted, views, self.focus_m), measured.shape[1:])
        if not self.phase_only:
            return images - measured
        if isinstance(self.model, Rytov):
            return 1j * (images - measured).imag
        field = 1 + images
        return field - field.abs() * (1 + measured)

    @torch.no_grad()
    def relative_residual(self, predicted: Tensor, views: Tensor) -> Tensor:
        """Return the masked residual of each view, over the norm of that view's data."""
        residual = self.residual(predicted, self.data[views], views)
        if self.mask is not None:
            residual = residual * self.mask[views]
        return residual * (2 * self._weight[views]).sqrt().view(-1, *[1] * (residual.ndim - 1))

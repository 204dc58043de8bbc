"""From measured images to a camera's data, and to the unwrapped phase."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.data import FieldStack
from bqnpm_torch.data._pixels import fill_from_neighbours
from bqnpm_torch.data.phase import complex_phase
from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._numerics.tensors import crop

_PIXELS_AT_ONCE = 1 << 20


def batches(camera: Camera, views: Tensor | None = None) -> Sequence[Tensor]:
    """Split ``views``, all by default, so that their padded images take little memory."""
    views = torch.arange(camera.n_views, device=camera.device) if views is None else views
    return views.split(max(1, _PIXELS_AT_ONCE // int(np.prod(camera.image_shape))))


def to_data(camera: Camera, images: np.ndarray, views: Tensor, focus_m: float = 0.0) -> Tensor:
    """Return the camera's data of images that are taken to fade out beyond their border."""
    margins = [(m - n) // 2 for m, n in zip(camera.image_shape, images.shape[1:], strict=True)]
    padded = np.pad(images, [(0, 0), *((m, m) for m in margins)], mode="linear_ramp")
    wide = torch.as_tensor(padded).to(camera.device, camera.dtype.to_complex())
    return camera.from_pixels(wide, views, focus_m)


def valid_fields(stack: FieldStack, views: Tensor) -> np.ndarray:
    """Return the fields of ``views``, cleared of all that is not to be trusted."""
    index = views.cpu().numpy()
    field = stack.field[index]
    if stack.mask is not None:
        field = fill_from_neighbours(field, stack.mask[index])
    return field / np.abs(field) if stack.phase_only else field


def log_fields(stack: FieldStack, camera: Camera, focus_m: float) -> tuple[np.ndarray, float]:
    """Return the unwrapped ``log(u / u_in)``, and the distance of its plane behind the centre.

    Rytov's approximation is best at the centre, so the fields are first refocused there. That
    also strips them of the noise outside the pupil. A phase alone cannot be refocused.
    """
    parts = []
    for views in batches(camera):
        field = valid_fields(stack, views)
        if not stack.phase_only:
            centred = camera.to_pixels(to_data(camera, field - 1, views, focus_m), views)
            field = 1 + crop(centred, field.shape[1:]).cpu().numpy()
        parts.append(complex_phase(field))
    return np.concatenate(parts), focus_m if stack.phase_only else 0.0

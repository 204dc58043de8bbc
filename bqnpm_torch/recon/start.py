"""The Rytov reconstruction that a run starts from."""

import torch
from torch import Tensor

from bqnpm_torch.data import FieldStack
from bqnpm_torch.data.phase import complex_phase
from bqnpm_torch.physics import Camera, Rytov

_VIEWS_AT_ONCE = 16


def rytov_data(stack: FieldStack, camera: Camera, focus_m: float = 0.0) -> Tensor:
    """Return the camera's data of ``log(u / u_in)``, for images ``focus_m`` behind the centre.

    The field is refocused before its logarithm is taken, as the approximation is best there.
    """
    parts = []
    for views in torch.arange(camera.n_views, device=camera.device).split(_VIEWS_AT_ONCE):
        field = stack.field[views.cpu().numpy()]
        if focus_m:
            scattered = camera.from_pixels(_like(camera, field - 1), views, focus_m)
            field = 1 + camera.to_pixels(scattered, views).cpu().numpy()
        parts.append(camera.from_pixels(_like(camera, complex_phase(field)), views))
    return torch.cat(parts)


@torch.no_grad()
def rytov_start(camera: Camera, data: Tensor, iterations: int = 10, lowest: float = 0.0) -> Tensor:
    """Return the potential that fits :func:`rytov_data` by least squares, clipped at ``lowest``.

    Conjugate gradients run from zero, and stopping them early regularises the fit.
    """
    model = Rytov(camera)
    x = torch.zeros(camera.grid.shape, dtype=camera.dtype, device=camera.device)
    direction = residual = _adjoint(model, data, x)
    energy = residual.square().sum()
    for _ in range(iterations):
        image = _adjoint(model, model(direction), x)
        curvature = (direction * image).sum()
        if not curvature > 0:
            break
        x += energy / curvature * direction
        residual = residual - energy / curvature * image
        previous, energy = energy, residual.square().sum()
        direction = residual + energy / previous * direction
    return x.clamp_(min=lowest)


def _adjoint(model: Rytov, data: Tensor, like: Tensor) -> Tensor:
    total = torch.zeros_like(like)
    views = torch.arange(len(data), device=data.device)
    for batch, part in zip(*(t.split(model.batch_size) for t in (views, data)), strict=True):
        total += model.acquisition.scatter_once_transposed(part.conj_physical(), batch, real=True)
    return total


def _like(camera: Camera, array: object) -> Tensor:
    return torch.as_tensor(array, dtype=camera.dtype.to_complex(), device=camera.device)

"""The spectra of many small symmetric matrices, stored as ``(size, size, *batch)``.

LAPACK takes them one at a time, so real matrices of size two and three use closed forms.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bqnpm_torch.prox._tensors import magnitude


def singular_values(matrices: Tensor) -> Tensor:
    """The singular values, in no order, along the first axis."""
    # The closed forms have no derivative where eigenvalues meet.
    if matrices.requires_grad or not _has_closed_form(matrices):
        return torch.linalg.svdvals(matrices.movedim((0, 1), (-2, -1))).movedim(-1, 0)
    return _decompose(matrices)[0].abs_()


def map_singular_values(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The matrices with the same singular vectors, and ``function`` of their singular values."""
    if not _has_closed_form(matrices):
        left, values, right = torch.linalg.svd(matrices.movedim((0, 1), (-2, -1)))
        values = function(values.movedim(-1, 0)).movedim(0, -1)
        return ((left * values.unsqueeze(-2)) @ right).movedim((-2, -1), (0, 1)).contiguous()
    values, split, projector = _decompose(matrices)
    values = function(values.abs()).copysign(values)
    mean = (values[0] + values[1]) / 2
    result = _add_identity(split.mul_((values[0] - values[1]) / 2), mean)
    return result if projector is None else result.addcmul_(projector, values[2] - mean)


def _has_closed_form(matrices: Tensor) -> bool:
    return len(matrices) in (2, 3) and not matrices.is_complex()


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The eigenvalues, and of their projectors ``P₀ − P₁`` and, at size three, ``P₂``.

    The cubic's formula loses half the digits of two close roots, so it only gives the root that
    is farthest from the others. With that one removed, the rest is a problem of size two.
    """
    mean = _trace(matrices) / len(matrices)
    rest = _add_identity(matrices.clone(), -mean)
    projector, outer = None, []
    if len(matrices) == 3:
        scale = _normalise(rest)
        root, projector = _outermost(rest)
        _add_identity(rest.addcmul_(projector, root, value=-1.5), root / 2)
        radius = _normalise(rest) * scale
        outer = [mean + root * scale]
        mean = mean - root * scale / 2
    else:
        radius = _normalise(rest)
    return torch.stack([mean + radius, mean - radius, *outer]), rest, projector


def _outermost(a: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalue of largest modulus and its projector, for zero trace and ``‖A‖² = 2``."""
    square = a[:, :1] * a[:1]
    for k in (1, 2):
        square.addcmul_(a[:, k, None], a[None, k])
    # The characteristic polynomial is λ³ − λ − det, and det = tr(A³) / 3.
    determinant = (square * a).sum((0, 1)) / 3
    angle = (determinant.abs() * (27**0.5 / 2)).clamp_(max=1).acos_() / 3
    root = (angle.cos_() * (2 / 3**0.5)).copysign_(determinant)
    projector = _add_identity(square.addcmul_(a, root), root**2 - 1)
    return root, projector.div_(3 * root**2 - 1)


def _normalise(matrices: Tensor) -> Tensor:
    """Scale to ``‖A‖² = 2`` in place, and return the divisor. What is all but zero stays so."""
    scale = magnitude(matrices.flatten(0, 1)) / 2**0.5
    matrices.div_(scale.clamp(min=torch.finfo(scale.dtype).tiny ** 0.5))
    return scale


def _trace(matrices: Tensor) -> Tensor:
    return sum((matrices[k, k] for k in range(1, len(matrices))), matrices[0, 0])


def _add_identity(matrices: Tensor, multiple: Tensor) -> Tensor:
    for k in range(len(matrices)):
        matrices[k, k].add_(multiple)
    return matrices

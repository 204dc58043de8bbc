"""Total variation."""

import math
from collections.abc import Sequence

from torch import Tensor

from bqnpm_torch.prox._prior import Prior, checked_dims, checked_spacing, scaled_axes
from bqnpm_torch.prox._tensors import clip_modulus, magnitude


class TotalVariation(Prior):
    """``weight · Σ_n ‖(∇x)_n‖``, by forward differences that are zero past the last voxel.

    Args:
        weight: the factor ``λ``.
        isotropic: take the ℓ₂ norm of each voxel's gradient; otherwise its ℓ₁ norm.
        dims: the axes to differentiate, by default all. The others are batch or channel axes.
        spacing: the voxel size that divides the differences, one number or one per axis.

    The coefficients have shape ``(len(dims), *x.shape)``.
    """

    def __init__(
        self,
        weight: float,
        isotropic: bool = True,
        *,
        dims: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight)
        self.isotropic = bool(isotropic)
        self.dims = checked_dims(dims)
        self.spacing = checked_spacing(spacing)

    def transform(self, x: Tensor) -> Tensor:
        axes = scaled_axes(self.dims, self.spacing, x.ndim)
        gradient = x.new_empty(len(axes), *x.shape)
        for index, (axis, scale) in enumerate(axes):
            n = x.shape[axis] - 1
            gradient[index].narrow(axis, n, 1).zero_()
            difference = gradient[index].narrow(axis, 0, n)
            difference.copy_(x.narrow(axis, 1, n)).sub_(x.narrow(axis, 0, n))
            if scale != 1:
                difference.mul_(scale)
        return gradient

    def adjoint(self, coefficients: Tensor) -> Tensor:
        x = coefficients.new_zeros(coefficients.shape[1:])
        for index, (axis, scale) in enumerate(scaled_axes(self.dims, self.spacing, x.ndim)):
            n = x.shape[axis] - 1
            difference = coefficients[index].narrow(axis, 0, n)
            x.narrow(axis, 1, n).add_(difference, alpha=scale)
            x.narrow(axis, 0, n).sub_(difference, alpha=scale)
        return x

    def norm(self, coefficients: Tensor) -> Tensor:
        return (magnitude(coefficients) if self.isotropic else coefficients.abs()).sum()

    def project(self, coefficients: Tensor) -> Tensor:
        if self.isotropic:
            return coefficients.mul_(magnitude(coefficients).clamp_(min=1).reciprocal_())
        return clip_modulus(coefficients)

    def bound(self, x: Tensor) -> float:
        # Exact: the largest eigenvalue of the Neumann Laplacian, axis by axis.
        return sum(
            (2 + 2 * math.cos(math.pi / x.shape[axis])) * scale**2
            for axis, scale in scaled_axes(self.dims, self.spacing, x.ndim)
        )

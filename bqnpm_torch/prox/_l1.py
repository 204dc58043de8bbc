"""The ℓ₁ norm."""

from torch import Tensor

from bqnpm_torch.prox._prior import Prior
from bqnpm_torch.prox._tensors import clip_modulus


class L1(Prior):
    """``weight · Σ_n |x_n|``, for real or complex ``x``.

    Args:
        weight: the factor ``λ``.
    """

    def transform(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def norm(self, coefficients: Tensor) -> Tensor:
        return coefficients.abs().sum()

    def project(self, coefficients: Tensor) -> Tensor:
        return clip_modulus(coefficients)

    def bound(self, x: Tensor) -> float:
        return 1.0

"""The losses. Their arguments are complex, with the views first."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from bqnpm_torch.errors import InputError


class Loss(nn.Module, ABC):
    """Compares values of ``u / u_in − 1``, or at antennas of ``u − u_in``.

    A subclass says what differs (:meth:`residual`), and may say what that costs (:meth:`penalty`).
    The scale is free: each view's loss is divided by twice that of an empty volume.
    """

    @abstractmethod
    def residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """Return the difference at each pixel."""

    def log_residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """Return the difference between values of ``log(u / u_in)``, as Rytov predicts them."""
        return self.residual(predicted, measured)

    def penalty(self, residual: Tensor, measured: Tensor) -> Tensor:
        """Return one number per view; by default the sum of squares."""
        real = torch.view_as_real(residual) if residual.is_complex() else residual
        return real.square().flatten(1).sum(1)


class FieldLoss(Loss):
    """Least squares on the complex field."""

    def residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return predicted - measured


class PhaseLoss(Loss):
    """Least squares on the phase: the model may have whatever amplitude it likes."""

    def residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return 1 + predicted - (1 + predicted).abs() * (1 + measured).sgn()

    def log_residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return 1j * (predicted - measured).imag


class AmplitudeLoss(Loss):
    """Least squares on ``|u|``, the root of the intensity, in which photon noise is uniform."""

    def residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return (1 + predicted).abs() - (1 + measured).abs()

    def log_residual(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return predicted.real.exp() - measured.real.exp()


class _Function(FieldLoss):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def penalty(self, residual: Tensor, measured: Tensor) -> Tensor:
        pair = measured + residual, measured
        if type(self.function).__module__.startswith("torch.nn"):  # These take real numbers only.
            pair = torch.view_as_real(pair[0]), torch.view_as_real(measured)
        return torch.stack(
            [self.function(p[None], m[None]).sum() for p, m in zip(*pair, strict=True)]
        )

    def extra_repr(self) -> str:
        return getattr(self.function, "__qualname__", "")


LossLike = str | Loss | Callable[[Tensor, Tensor], Tensor]
_BY_NAME: dict[str, type[Loss]] = {
    "field": FieldLoss,
    "phase": PhaseLoss,
    "amplitude": AmplitudeLoss,
}


def as_loss(loss: LossLike) -> Loss:
    """Take a name, a :class:`Loss`, or any function of ``(predicted, measured)``."""
    if isinstance(loss, str) and loss in _BY_NAME:
        return _BY_NAME[loss]()
    if not callable(loss):
        raise InputError(f"unknown loss {loss!r}; choose from {', '.join(_BY_NAME)}, or give one")
    if isinstance(loss, type):
        return as_loss(loss())
    return loss if isinstance(loss, Loss) else _Function(loss)

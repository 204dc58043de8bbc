"""How a model's prediction is compared with what was measured."""

from bqnpm_torch.losses._loss import AmplitudeLoss, FieldLoss, Loss, PhaseLoss
from bqnpm_torch.losses._misfit import Misfit

__all__ = ["AmplitudeLoss", "FieldLoss", "Loss", "Misfit", "PhaseLoss"]

"""How a model's prediction is compared with what was measured."""

from bqnpm_torch.losses._loss import FieldLoss, Loss, PhaseLoss
from bqnpm_torch.losses._misfit import Misfit

__all__ = ["FieldLoss", "Loss", "Misfit", "PhaseLoss"]

"""A camera's measured fields."""

from bqnpm_torch.data import FieldStack
from bqnpm_torch.recon.problem import Problem
from bqnpm_torch.recon.settings import Settings


def measured_problem(stack: FieldStack, settings: Settings | None = None) -> Problem:
    raise NotImplementedError

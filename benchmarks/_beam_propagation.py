"""Plain beam propagation on intensities: autograd, no prior, no margin and no calibration.

The baseline of ``benchmarks/intensity.py``. It shares no code with the package's models.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.data import FieldStack


class BeamPropagation:
    """Phase screens as wide as the frame. The unknown is each screen's complex phase."""

    def __init__(self, stack: FieldStack, slices: int, spacing_m: float) -> None:
        self.stack, self.spacing_m = stack, spacing_m
        self.phase = torch.zeros(slices, *stack.field.shape[1:], dtype=torch.complex64)

    def amplitude(self, view: int) -> Tensor:
        """Return ``|u / u_in|`` in the image's plane."""
        stack = self.stack
        k = 2 * math.pi * stack.medium_index / stack.wavelength_m
        along, *beam = k * stack.illumination[view]
        steps = (2 * np.pi * np.fft.fftfreq(n, stack.pixel_size_m) for n in self.phase.shape[1:])
        square = sum((step + b) ** 2 for step, b in zip(np.ix_(*steps), beam, strict=True))
        lag = np.sqrt(np.maximum(k**2 - square, 0)) - along
        to_image_m = stack.focus_m - (len(self.phase) + 1) / 2 * self.spacing_m
        pupil = square <= (k * stack.na / stack.medium_index) ** 2
        carry, leave = (
            torch.tensor(factor, dtype=torch.complex64)
            for factor in (np.exp(1j * lag * self.spacing_m), pupil * np.exp(1j * lag * to_image_m))
        )
        field = torch.ones_like(carry)
        for screen in torch.exp(1j * self.phase):
            field = torch.fft.ifftn(torch.fft.fftn(field * screen) * carry)
        return torch.fft.ifftn(torch.fft.fftn(field) * leave).abs()

    def fit(self, views: list[int], seed: int) -> None:
        """Make one pass, with a gradient step per view."""
        optimizer = torch.optim.SGD([self.phase.requires_grad_()], lr=0.5 / len(self.phase))
        for view in np.random.default_rng(seed).permutation(views):
            optimizer.zero_grad()
            measured = torch.tensor(self.stack.intensity[view], dtype=torch.float32).sqrt()
            (self.amplitude(view) - measured).square().sum().div(2).backward()
            optimizer.step()
        self.phase.requires_grad_(False)

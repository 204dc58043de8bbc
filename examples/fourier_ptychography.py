"""Fourier ptychography: amplitude and phase from 49 blurred images that record no phase.

Usage: python examples/fourier_ptychography.py PICTURE.png
"""

import sys

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor

from bqnpm_torch import BQNPM, TotalVariation


class Problem:
    n_views = 49  # LEDs, on a square grid
    prior = TotalVariation(0.01)
    constraint = None

    def __init__(self, size: int = 128) -> None:
        phantom = torch.tensor(resize(shepp_logan_phantom(), (size, size))).float()
        self.truth = torch.polar(1 - 0.5 * phantom.T, phantom)
        self.start = torch.ones(size, size, dtype=torch.cfloat)

        # Each LED shifts another patch of the object's spectrum into the pupil.
        k = torch.fft.fftfreq(size // 2, 2 / size).long()
        self.pupil = k**2 + k[:, None] ** 2 <= (size / 7) ** 2
        shifts = torch.cartesian_prod(*2 * [torch.arange(-3, 4) * (size // 10)])
        rows, columns = ((k + shifts[:, axis, None]) % size for axis in (0, 1))
        self.patches = rows[:, :, None] * size + columns[:, None, :]
        clean = self.image(self.truth, slice(None))
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        self.amplitudes = (clean + 0.02 * noise).clamp(min=0)

    def image(self, x: Tensor, leds: slice) -> Tensor:
        spectra = torch.fft.fft2(x, norm="ortho").take(self.patches[leds])
        return torch.fft.ifft2(self.pupil * spectra, norm="ortho").abs()

    def misfit(self, x: Tensor, leds: slice) -> Tensor:
        return (self.image(x, leds) - self.amplitudes[leds]).square().sum() / 2


def reconstruct(problem: Problem, passes: int = 14) -> Tensor:
    x, count = problem.start.clone().requires_grad_(), problem.n_views // 2
    optimizer = BQNPM([x], n_subsets=count, prior=problem.prior)
    for _ in range(passes * count):
        optimizer.zero_grad()
        # The optimizer averages over the subsets, and the misfit is a sum.
        loss = count * problem.misfit(x, slice(optimizer.subset, None, count))
        loss.backward()
        optimizer.step()
    return optimizer.estimate()[0]


def main(picture: str) -> None:
    problem = Problem()
    x = reconstruct(problem)
    x = x * (x.conj() * problem.truth).sum().sgn()  # The data leave a constant phase open.
    contrast = problem.truth - problem.start
    print(f"relative error {(x - problem.truth).norm() / contrast.norm():.3f}")
    figure = Figure(figsize=(7.5, 2.85), layout="constrained")
    centre = problem.amplitudes[problem.n_views // 2]
    panels = {"Central LED": centre, "BQNPM, amplitude": x.abs(), "BQNPM, phase": x.angle()}
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "fourier_ptychography.png")

"""Multi-coil MRI: a complex image from 12 coils and about a quarter of the k-space lines.

Usage: python examples/multicoil_mri.py PICTURE.png
"""

import math
import sys

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor

from bqnpm_torch import BQNPM, TotalVariation


class Problem:
    n_views = 12  # coils
    prior = TotalVariation(0.005)
    constraint = None

    def __init__(self, size: int = 128) -> None:
        random = torch.Generator().manual_seed(0)
        axis = torch.linspace(-1, 1, size)
        place = axis + 1j * axis[:, None]
        density = torch.tensor(resize(shepp_logan_phantom(), (size, size))).float()
        self.truth = density * torch.exp(1j * (place.real + place.imag**2))

        coils = 1.5 * torch.exp(2j * math.pi * torch.arange(self.n_views) / self.n_views)
        fields = 1 / (place - coils[:, None, None])  # of wires along the bore
        self.maps = fields / fields.norm(dim=0)
        line = torch.fft.fftfreq(size, 1 / size)
        self.mask = ((line % 5 == 0) | (line.abs() <= 4))[:, None]
        noise = torch.randn(self.maps.shape, dtype=torch.cfloat, generator=random)
        self.kspace = self.encode(self.truth, slice(None)) + 0.02 * self.mask * noise
        self.start = (self.maps.conj() * torch.fft.ifft2(self.kspace, norm="ortho")).sum(0)

    def encode(self, x: Tensor, coils: slice) -> Tensor:
        return self.mask * torch.fft.fft2(self.maps[coils] * x, norm="ortho")

    def misfit(self, x: Tensor, coils: slice) -> Tensor:
        return torch.view_as_real(self.encode(x, coils) - self.kspace[coils]).square().sum() / 2


def reconstruct(problem: Problem, passes: int = 30) -> Tensor:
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
    print(f"relative error {(x - problem.truth).norm() / problem.truth.norm():.3f}")
    figure = Figure(figsize=(7.5, 2.85), layout="constrained")
    panels = {"Truth": problem.truth, "Zero-filled": problem.start, "BQNPM": x}
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(image.abs(), cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "multicoil_mri.png")

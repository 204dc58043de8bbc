"""Sparse-view CT: 30 noisy projections, with total variation and non-negativity.

Usage: python examples/sparse_view_ct.py PICTURE.png
"""

import math
import sys

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from bqnpm_torch import BQNPM, Box, TotalVariation


class Problem:
    n_views = 30
    prior = TotalVariation(1.0)
    constraint = Box(0.0, None)

    def __init__(self, size: int = 128) -> None:
        self.truth = torch.tensor(resize(shepp_logan_phantom(), (size, size))).float()
        self.start = torch.zeros(size, size)
        angles = torch.arange(self.n_views) * math.pi / self.n_views
        cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
        turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
        self.rays = affine_grid(turns, [self.n_views, 1, size, size], align_corners=False)
        clean = self.project(self.truth, slice(None))
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        self.sinogram = clean + 0.01 * clean.max() * noise

    def project(self, x: Tensor, views: slice) -> Tensor:
        rays = self.rays[views]
        samples = grid_sample(x[None, None], rays.flatten(0, 1)[None], align_corners=False)
        return samples.view(rays.shape[:3]).sum(1)

    def misfit(self, x: Tensor, views: slice) -> Tensor:
        return (self.project(x, views) - self.sinogram[views]).square().sum() / 2


def reconstruct(problem: Problem, passes: int = 12) -> Tensor:
    x, count = problem.start.clone().requires_grad_(), problem.n_views // 2
    optimizer = BQNPM([x], n_subsets=count, prior=problem.prior, constraint=problem.constraint)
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
    panels = {"Truth": problem.truth, "Sinogram": problem.sinogram, "BQNPM": x}
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        top = None if title == "Sinogram" else 0.6
        axes.imshow(image, cmap="gray", vmin=0, vmax=top, extent=(0, 1, 0, 1))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "sparse_view_ct.png")

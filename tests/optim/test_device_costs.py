"""What a step asks of a GPU, counted on the device that stands in for one."""

import pytest
import torch

from bqnpm_torch import BQNPM, Box, TotalVariation
from bqnpm_torch.optim import HessianModel
from bqnpm_torch.recon import reconstruct
from tests import second_device
from tests.test_device_paths import data_of

pytestmark = pytest.mark.cuda


def costs(tally, gpu, way, dtype=torch.float32, shape=(6, 7), steps=30):
    """Return each step's launches and uploads, on a weighted denoising problem."""
    curvature, target = (torch.rand(shape) + 0.1).to(gpu), torch.randn(shape, dtype=dtype).to(gpu)
    x, p = torch.zeros_like(target).requires_grad_(), torch.zeros(3, device=gpu).requires_grad_()

    def product(v, weights):
        return sum(weights) * curvature * v

    options = {
        "diagonal": {"diagonal": lambda: curvature + 1},
        "hessian": {"hessian": product},
        "solve": {"hessian": HessianModel(product, lambda v, shift: v / (curvature + shift))},
    }.get(way, {})
    box = Box(-1 + 0j, None) if dtype.is_complex else Box(0.0, None)
    groups = [{"params": [x], "prior": TotalVariation(0.02), "constraint": box}]
    groups += [{"params": [p]}] * (way == "tensors")
    optimizer = (BQNPM.paper if way == "paper" else BQNPM)(groups, n_subsets=4, **options)
    found = []
    for _ in range(steps):
        x.grad, p.grad = curvature * (x.detach() - target), 50 * (p.detach() - 1)
        tally.reset()
        optimizer.step()
        found.append((tally.launches, tally.uploads))
    return list(zip(*found, strict=True))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=["real", "complex"])
@pytest.mark.parametrize("way", ["plain", "diagonal", "tensors", "hessian", "solve"])
def test_a_step_uploads_nothing_and_needs_two_graphs(way, dtype, tally, gpu):
    launches, uploads = costs(tally, gpu, way, dtype)
    assert not any(uploads) and len(second_device.graphs) <= (4 if way == "diagonal" else 2)
    # A model takes 24 steps for each gradient, and a solve 8.
    most = {"plain": 45, "diagonal": 75, "tensors": 130, "hessian": 460, "solve": 180}[way]
    assert sorted(launches)[len(launches) // 2] <= most


def test_other_sizes_need_no_other_graphs(tally, gpu):
    for shape in (6, 7), (12, 9):
        costs(tally, gpu, "plain", shape=shape, steps=4)
    assert len(second_device.graphs) == 2


@pytest.mark.parametrize("kind", ["scanned_3d", "intensities"])
def test_a_reconstruction_compiles_at_most_four_graphs(kind, tally, gpu, tmp_path):
    data, options = data_of(kind, tmp_path)
    reconstruct(data, device=gpu, progress=False, max_iterations=3, **options)
    assert 0 < len(second_device.graphs) <= 4

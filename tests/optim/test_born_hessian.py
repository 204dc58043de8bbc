"""The model of the curvature that a reconstruction supplies, against autograd's."""

import dataclasses

import pytest
import torch

from bqnpm_torch import BQNPM
from bqnpm_torch.data import Simulation
from bqnpm_torch.losses import Misfit
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Born, Grid, RotatingSample, ScannedIllumination, illumination_cone
from bqnpm_torch.recon import RunOptions, simulated_problem, solve
from bqnpm_torch.recon._curvature import born_hessian

OPTICS = {"wavelength_m": 532e-9, "medium_index": 1.33, "na": 1.0}
CAMERAS = {
    "rotating": lambda g: RotatingSample(g, torch.arange(7) * 0.9, **OPTICS),
    "scanned": lambda g: ScannedIllumination(g, illumination_cone(7, 0.6, g.ndim), **OPTICS),
}


def misfit_of(name, ndim, window=False):
    camera = CAMERAS[name](Grid((20, 18, 22)[:ndim], 100e-9))
    window = Window(camera, camera.image_shape) if window else None
    data = Born(camera)(torch.rand(camera.grid.shape)) * torch.arange(1, 8).view(
        -1, *[1] * (ndim - 1)
    )
    return Misfit(Born(camera), window(data, torch.arange(7)) if window else data, window=window)


def blob(shape, dtype):
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    return torch.randn(shape, dtype=dtype) * (torch.stack(axes).norm(dim=0) < 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=["real", "complex"])
@pytest.mark.parametrize(("ndim", "window"), [(2, True), (3, False), (3, True)])
@pytest.mark.parametrize("name", CAMERAS)
def test_it_is_near_the_born_models_hessian(name, ndim, window, dtype):
    misfit = misfit_of(name, ndim, window)
    v, weights = blob(misfit.acquisition.grid.shape, dtype), (3, 0, 1)

    def gradient(x):
        x = x.clone().requires_grad_()
        for subset, weight in enumerate(weights):
            misfit.backward(x, range(subset, 7, 3), weight * 3 / 7)
        return x.grad

    exact, product = gradient(v) - gradient(0 * v), born_hessian(misfit)(v, weights)
    # The grid fades the coupling between distant voxels, and keeps that between near ones.
    assert (product - exact).norm() < 0.3 * exact.norm()
    assert (v.conj() * product).real.sum() / (v.conj() * exact).real.sum() == pytest.approx(1, 0.1)


@pytest.mark.parametrize("name", CAMERAS)
def test_it_is_linear_in_the_weights_and_keeps_no_trace_of_earlier_ones(name):
    misfit = misfit_of(name, 3)
    v, hessian = torch.randn(misfit.acquisition.grid.shape), born_hessian(misfit)
    parts = [hessian(v, row) for row in torch.eye(7, dtype=torch.long).tolist()]
    for weights in (1, 2, 0, 0, 0, 0, 0), (7,) * 7, (7, 7, 7, 3, 5, 6, 7):
        product = hessian(v, weights)
        summed = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        assert (product - summed).norm() < 1e-5 * summed.norm()
        assert torch.equal(product, born_hessian(misfit)(v, weights))


def test_a_loss_of_unknown_form_gets_none():
    misfit = misfit_of("scanned", 2)
    assert born_hessian(Misfit(misfit.model, misfit.data, loss=torch.nn.L1Loss())) is None


def test_a_reconstruction_settles_sooner_and_at_the_same_cost():
    simulation = Simulation(
        shape=(24, 24), voxel_size_m=80e-9, n_views=16, image_size=48, noise=0.05
    )
    problem, options = simulated_problem(simulation), RunOptions(progress=False)
    plain = dataclasses.replace(
        options, optimizer=lambda *a, **k: BQNPM(*a, use_hessian=False, tol=1e-3, **k)
    )
    fast, slow = (solve(problem, o).summary for o in (options, plain))
    assert fast["status"] == slow["status"] == "converged"
    assert fast["cost"] == pytest.approx(slow["cost"], 1e-3)
    assert fast["view_gradients"] < slow["view_gradients"] / 2

"""Beam propagation: its C kernel against torch, and both against the partial-wave series."""

import math

import numpy as np
import pytest
import torch

from benchmarks.beads import Bead
from bqnpm_torch.physics import Grid, ScannedIllumination, _beam_propagation
from bqnpm_torch.physics._beam_propagation import BeamPropagation

OPTICS = {"wavelength_m": 0.6e-6, "medium_index": 1.33, "na": 1.2}


@pytest.fixture(params=["1", "0"], ids=["c", "torch"])
def either(request, monkeypatch):
    monkeypatch.setenv("BQNPM_NATIVE", request.param)


def posed(shape, period, dtype=torch.float64):
    torch.manual_seed(0)
    across = torch.rand(5, len(period)) - 0.5
    beams = torch.column_stack([(1 - across.square().sum(1)).sqrt(), across])
    grid = Grid(shape, 0.15e-6, 1.8)
    camera = ScannedIllumination(grid, beams, image_shape=period, dtype=dtype.to_real(), **OPTICS)
    return BeamPropagation(camera), torch.rand(shape, dtype=dtype).requires_grad_()


def data_and_gradient(model, x, views=(3, 0, 4, 3)):
    data = model(x, views)
    weights = torch.randn(data.shape, dtype=data.dtype, generator=torch.Generator().manual_seed(1))
    return data.detach(), *torch.autograd.grad(data, x, weights)


def check_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() < 200 * torch.finfo(b.dtype).eps * b.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.cfloat, torch.cdouble])
@pytest.mark.parametrize(
    ("shape", "period"),
    [
        ((4, 48, 32), (48, 32)),
        ((3, 21, 19), (35, 54)),
        ((1, 22, 39), (22, 39)),
        ((5, 50), (60,)),
        ((3, 140), (144,)),
        ((2, 9, 9), (67, 12)),
    ],
)
def test_the_kernel_agrees_with_torch(shape, period, dtype, monkeypatch):
    model, x = posed(shape, period, dtype)
    x = x + 15 * x.real * (x.real > 0.9)  # Phases of several turns.
    monkeypatch.setenv("BQNPM_NATIVE", "1")
    if model._march() is None and 67 not in period:
        pytest.skip("no kernel")
    # In 2D views are the lanes of a vector, and these fill more than two.
    views = np.random.default_rng(0).integers(5, size=37 if len(period) == 1 else 4).tolist()
    found = data_and_gradient(model, x, views)
    monkeypatch.setenv("BQNPM_NATIVE", "0")
    check_same(found, data_and_gradient(model, x, views))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradient_against_finite_differences(dtype, either):
    assert torch.autograd.gradcheck(*posed((3, 5, 6), (8, 10), dtype), fast_mode=True)


@pytest.mark.parametrize("kept_voxels", [0, 1 << 25])
def test_batches_and_marching_again_change_nothing(kept_voxels, either, monkeypatch):
    model, x = posed((3, 16, 16), (20, 16))
    expected = data_and_gradient(model, x)
    monkeypatch.setattr(BeamPropagation, "batch_size", 3)
    monkeypatch.setattr(_beam_propagation, "_KEPT_VOXELS", kept_voxels)
    check_same(data_and_gradient(model, x), expected)
    assert (len(model(x).grad_fn.saved_tensors) > 2) == bool(kept_voxels)


def test_threads_change_nothing():
    model, x = posed((3, 90, 140), (96, 144), torch.float32)
    expected, threads = data_and_gradient(model, x), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        check_same(data_and_gradient(model, x), expected)
    finally:
        torch.set_num_threads(threads)


def test_what_is_remembered_follows_the_geometry():
    (used, x), (fresh, _) = posed((3, 16, 16), (20, 16)), posed((3, 16, 16), (20, 16))
    views = torch.arange(5)

    def images(model, focus_m):
        return model.acquisition.to_pixels(model(x.detach()), views, focus_m)

    images(used, 0.0)
    for model in used, fresh:
        model.acquisition._illumination[:, 1:] *= -1
    for focus_m in 0.0, 0.0, 1e-6:
        unremembered = torch.tensor(focus_m, dtype=torch.float64)
        torch.testing.assert_close(images(used, focus_m), images(fresh, unremembered))


def test_slices_of_half_a_wavelength_match_the_series(either):
    bead = Bead(((0.7, 1.375), (1.5, 1.355)), (0.2, 0.3, -0.2), n_views=3, cone_deg=35, noise=0)
    voxel, shape = bead.pixel * 1e-6, (14, 64, 64)
    optics = {"wavelength_m": bead.wavelength * 1e-6, "medium_index": bead.medium, "na": bead.na}
    beams = bead.geometry()["illumination"]
    camera = ScannedIllumination(Grid(shape, voxel, 2), beams, image_shape=shape[1:], **optics)
    index = torch.as_tensor(bead.truth(shape, voxel, 2).real).float()
    x = (2 * math.pi * bead.pixel / bead.wavelength) ** 2 * (index**2 - bead.medium**2)
    exact = camera.from_pixels(torch.as_tensor(bead.fields() - 1).cfloat(), torch.arange(3))
    error = (BeamPropagation(camera)(x) - exact).norm() / exact.norm()
    assert error < 0.025

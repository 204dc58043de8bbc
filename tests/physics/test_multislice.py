import numpy as np
import pytest
import torch

from benchmarks.beads import Bead
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import (
    AntennaArray,
    Born,
    Grid,
    LippmannSchwinger,
    MultiSlice,
    RotatingSample,
    ScannedIllumination,
    _multislice,
)
from bqnpm_torch.physics._numerics.tensors import crop

OPTICS = {"wavelength_m": 633e-9, "medium_index": 1.333}
BEADS = {
    "cylinder": Bead(pixel=0.1, pixels=96, n_views=7, noise=0),
    "sphere": Bead(((1.3, 1.385),), (0.2, -0.1, 0.3), pixel=0.1, pixels=40, n_views=5, noise=0),
}


def error(value, reference):
    return float((value - reference).norm() / reference.norm())


def camera_of(kind, grid, **options):
    options = OPTICS | options
    if kind == "scanned":
        beams = [[0.8, 0.36, 0.48], [1, 0, 0]] if grid.ndim == 3 else [[0.8, 0.6], [1, 0]]
        return ScannedIllumination(grid, beams, **options)
    return RotatingSample(grid, [0.7, 2.0, 3.6], tilt_rad=0.3 * (kind == "tilted"), **options)


@pytest.mark.parametrize("absorption", [0, 0.005])
@pytest.mark.parametrize("cone_deg", [None, 40])
@pytest.mark.parametrize("name", BEADS)
def test_it_gives_the_partial_wave_series(name, cone_deg, absorption):
    bead = BEADS[name]
    bead = bead.but(cone_deg=cone_deg, layers=[(r, n + 1j * absorption) for r, n in bead.layers])
    grid = Grid((bead.pixels,) * bead.ndim, bead.pixel * 1e-6)
    kind = ScannedIllumination if cone_deg else RotatingSample
    wide = (4 * bead.pixels,) * (bead.ndim - 1)
    camera = kind(grid, *bead.geometry().values(), na=bead.na, image_shape=wide, **OPTICS)
    index = torch.tensor(bead.truth(grid.shape, grid.voxel_size_m))
    x = camera.potential(index.cfloat() if absorption else index.real.float())
    exact, views = torch.tensor(bead.fields() - 1), torch.arange(bead.n_views)
    sliced, once = (
        crop(camera.to_pixels(model(camera)(x), views), grid.shape[1:])
        for model in (MultiSlice, Born)
    )
    assert error(sliced, exact) < 0.03
    assert error(once, exact) > 0.3


@pytest.mark.parametrize("kind", ["scanned", "tilted"])
def test_it_agrees_with_lippmann_schwinger(kind):
    bead, grid = BEADS["sphere"], Grid((38, 35, 40), 1e-7)
    camera = camera_of(kind, grid)
    x = camera.potential(torch.tensor(bead.truth(grid.shape, 1e-7).real)).float()
    assert error(MultiSlice(camera)(x), LippmannSchwinger(camera)(x)) < 0.025


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("voxel_m", [1e-7, 4e-7])
@pytest.mark.parametrize(
    ("kind", "shape"), [("scanned", (5, 6, 7)), ("tilted", (6, 5, 7)), ("rotating", (8, 7))]
)
def test_its_gradient_is_that_of_finite_differences(kind, shape, voxel_m, dtype):
    model = MultiSlice(camera_of(kind, Grid(shape, voxel_m), dtype=torch.float64))
    x = 0.1 * torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(model, x.requires_grad_(), fast_mode=True, rtol=1e-5)


def test_a_gradient_keeps_a_few_volumes_however_many_views():
    grid = Grid((130, 130), 1e-7)
    camera = RotatingSample(grid, np.linspace(0, 6, 200), **OPTICS)
    x, saved = torch.zeros(grid.shape, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        MultiSlice(camera)(x)
    assert 0 < sum(saved) < 3 * x.numel()


def test_a_wide_solve_starts_from_multislice_and_ends_at_the_same_field():
    grid = Grid((50, 50, 50), 1.4e-7)
    camera = camera_of("scanned", grid)
    index = Bead(((3.0, 1.39),), (0, 0, 0)).truth(grid.shape, grid.voxel_size_m).real
    sliced, cold = (LippmannSchwinger(camera) for _ in range(2))
    cold._guesses, results = False, []
    for model in sliced, cold:
        x = camera.potential(torch.tensor(index)).float().requires_grad_()
        (data := model(x, [0])).abs().square().sum().backward()
        results.append((data.detach(), x.grad))
    assert max(map(error, *results)) < 0.01
    assert sliced.work.convolutions < 0.7 * cold.work.convolutions

    # The iteration heeds the sample alone, and the field must solve its equation everywhere.
    potential, views = sliced._potential(x.detach()), torch.tensor([0])
    field, incident = sliced._illuminate(potential, views), camera.incident(views)
    residual = field - incident - sliced._green(x.detach() * field)
    assert residual.abs().norm() < sliced.tol * incident.abs().norm()


def test_views_on_threads_of_their_own_give_the_same_gradient(monkeypatch):
    monkeypatch.setattr(_multislice, "_BATCH_PIXELS", 0)
    model = MultiSlice(camera_of("tilted", Grid((10, 12, 14), 1e-7)))
    x, usual, results = torch.rand(10, 12, 14).div(10).requires_grad_(), torch.get_num_threads(), []
    try:
        for threads in 1, 2, 3:
            torch.set_num_threads(threads)
            data = model(x)
            results.append((data.detach(), *torch.autograd.grad(data.abs().square().sum(), x)))
            assert model.batch_size == threads == torch.get_num_threads()
    finally:
        torch.set_num_threads(usual)
    torch.testing.assert_close(results[1:], results[:1] * 2)


def test_it_refuses_antennas():
    antennas = AntennaArray(Grid((8, 8), 0.1), [[2.0, 0]], [[0, 2.0]], wavelength_m=1.0)
    with pytest.raises(InputError, match="plane waves"):
        MultiSlice(antennas)


@pytest.mark.parametrize("shape", [(16, 200), (10, 40, 48)])
def test_a_steep_beam_does_not_wrap_round_a_thin_grid(shape):
    grid, beam = Grid(shape, 0.12e-6), [0.6, *[0] * (len(shape) - 2), 0.8]
    camera = ScannedIllumination(grid, [beam], na=1.25, **OPTICS)
    places = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    x = camera.potential(torch.tensor(1.333 + 0.03 * (sum(p**2 for p in places) < 0.8)).float())
    assert error(MultiSlice(camera)(x), LippmannSchwinger(camera, tol=1e-4)(x)) < 0.04

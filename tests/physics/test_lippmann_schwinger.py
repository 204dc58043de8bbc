import math

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from bqnpm_torch.data.phantom import phantom
from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.physics import (
    Born,
    Green,
    Grid,
    LippmannSchwinger,
    ScannedIllumination,
    illumination_cone,
)


def problem(shape, peak=1.43, n_views=2, voxel_size_m=50e-9, dtype=torch.float32):
    camera = ScannedIllumination(
        Grid(shape, voxel_size_m),
        illumination_cone(n_views, math.radians(42), len(shape)),
        wavelength_m=406e-9,
        medium_index=1.333,
        na=1.2,
        dtype=dtype,
    )
    return camera, camera.potential(phantom("shepp_logan", shape, peak, 1.333)).to(dtype)


def data_and_gradient(model, x, views=None):
    x = x.clone().requires_grad_()
    data = model(x, views)
    torch.view_as_real(data).square().sum().backward()
    return data.detach(), x.grad


def errors(values, references):
    return [float((v - r).norm() / r.norm()) for v, r in zip(values, references, strict=True)]


def peak_bytes(function):
    """Return the most memory that the tensors made by ``function`` hold at once."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)], ids=str)
def test_total_field_agrees_with_a_dense_solve(shape):
    camera, x = problem(shape, peak=1.8, dtype=torch.float64)
    identity = torch.eye(x.numel(), dtype=torch.complex128)
    green = Green(shape, camera.wavenumber, x.dtype)(identity.view(-1, *shape)).flatten(1)
    incident = camera.incident(torch.arange(2))
    expected = torch.linalg.solve(identity - green * x.flatten(), incident.flatten(1).T).T
    total = LippmannSchwinger(camera, tol=1e-12).total_field(x, incident)
    torch.testing.assert_close(total.flatten(1), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_the_gradient_is_as_accurate_as_the_tolerance_says(tol):
    camera, x = problem((64, 64))
    exact = data_and_gradient(LippmannSchwinger(camera, tol=1e-6), x)
    _, error = errors(data_and_gradient(LippmannSchwinger(camera, tol=tol), x), exact)
    assert tol / 100 < error < 3 * tol


@pytest.mark.parametrize("shape", [(64, 57), (30, 27, 32)], ids=str)
def test_the_coarse_grid_approaches_the_fine_one(shape):
    camera, x = problem(shape)
    exact = data_and_gradient(LippmannSchwinger(camera, tol=1e-5), x)
    for density, data_bound, gradient_bound in [(3, 3e-2, 1e-1), (4, 3e-3, 3e-2)]:
        model = LippmannSchwinger(camera, tol=1e-5, samples_per_wavelength=density)
        data_error, gradient_error = errors(data_and_gradient(model, x), exact)
        assert data_error < data_bound
        assert gradient_error < gradient_bound
        assert model.work.coarse_convolutions > model.work.convolutions == 0


def test_a_grid_hardly_finer_than_asked_for_is_used_as_it_is():
    camera, x = problem((16, 16))
    model = LippmannSchwinger(camera, samples_per_wavelength=5.5)
    assert torch.equal(model(x), LippmannSchwinger(camera)(x))


def test_work_counts_every_convolution(monkeypatch):
    camera, x = problem((16, 16), n_views=3)
    model, counts, forward = LippmannSchwinger(camera), [], Green.forward
    monkeypatch.setattr(Green, "forward", lambda g, q: counts.append(len(q)) or forward(g, q))
    data_and_gradient(model, x)
    assert (model.work.view_gradients, model.work.convolutions) == (3, sum(counts))


def test_a_peak_index_of_1_53_converges_and_a_solve_cut_short_says_so():
    camera, x = problem((64, 64), peak=1.53)
    model = LippmannSchwinger(camera, tol=1e-4)
    incident = camera.incident(torch.arange(2))
    total = model.total_field(x, incident)
    residual = total - Green(x.shape, camera.wavenumber)(x * total) - incident
    assert residual.norm() < 1.1e-4 * incident.norm()
    assert model.work.unconverged_solves == 0

    model.max_iter = 2
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        data_and_gradient(model, x)
    assert model.work.unconverged_solves == 4


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_diverged_volume_warns_at_once(value):
    camera, x = problem((16, 16))
    model = LippmannSchwinger(camera)
    x[3, 3] = value
    with pytest.warns(ConvergenceWarning):
        model(x)
    assert model.work.convolutions == 2


def test_memory_does_not_grow_with_iterations():
    camera, x = problem((48, 48), peak=1.6, n_views=1, dtype=torch.float64)
    loose, tight = (LippmannSchwinger(camera, tol=tol) for tol in (1e-2, 1e-12))
    peaks = [peak_bytes(lambda m=model: data_and_gradient(m, x)) for model in (loose, tight)]
    assert tight.work.convolutions > 2 * loose.work.convolutions
    assert x.nbytes < peaks[1] <= 1.01 * peaks[0]


@pytest.mark.parametrize("multiple_scattering", [False, True])
def test_memory_does_not_grow_with_views(multiple_scattering, monkeypatch):
    camera, x = problem((200, 16), peak=1.35, n_views=24)
    field_bytes = 2 * x.nbytes
    model = Born(camera)
    if multiple_scattering:
        model = LippmannSchwinger(camera, tol=1e-2, max_stored_bytes=2 * field_bytes)
    monkeypatch.setattr(type(model), "batch_size", 1)
    few, many = (peak_bytes(lambda n=n: data_and_gradient(model, x, range(n))) for n in (4, 24))
    assert field_bytes < many < few + field_bytes


@pytest.mark.parametrize("stored_fields", [0, 1])
def test_fields_beyond_the_budget_are_solved_again(stored_fields, monkeypatch):
    camera, x = problem((16, 16), n_views=3)
    monkeypatch.setattr(LippmannSchwinger, "batch_size", 1)
    roomy = LippmannSchwinger(camera)
    tight = LippmannSchwinger(camera, max_stored_bytes=stored_fields * 2 * x.nbytes)
    assert torch.equal(data_and_gradient(tight, x)[1], data_and_gradient(roomy, x)[1])
    assert tight.work.convolutions > roomy.work.convolutions


@pytest.mark.parametrize("density", [None, 3.5])
def test_warm_starts_save_convolutions_and_keep_the_answer(density):
    camera, x = problem((40, 40), n_views=3)
    options = {"tol": 1e-4, "samples_per_wavelength": density}
    cold = LippmannSchwinger(camera, **options)
    warm = LippmannSchwinger(camera, warm_start_bytes=1 << 20, **options)
    assert torch.equal(warm(x), cold(x))
    results = [data_and_gradient(model, 1.002 * x, [2, 0]) for model in (warm, cold)]
    assert max(errors(*results)) < 3e-4
    spent = [model.work.convolutions + model.work.coarse_convolutions for model in (warm, cold)]
    assert spent[0] <= spent[1] - 4
    assert not warm.state_dict()


def test_views_beyond_the_warm_start_budget_start_cold():
    camera, x = problem((16, 16), n_views=3)
    model = LippmannSchwinger(camera, warm_start_bytes=int(2.9 * 2 * x.nbytes))
    model(x)
    cold = LippmannSchwinger(camera)
    same = [torch.equal(model(0.9 * x, [view]), cold(0.9 * x, [view])) for view in range(3)]
    assert same == [False, False, True]


def test_a_failed_solve_leaves_no_warm_start_behind():
    camera, x = problem((16, 16))
    model = LippmannSchwinger(camera, warm_start_bytes=1 << 20)
    with pytest.warns(ConvergenceWarning):
        model(math.nan * x)
    assert torch.equal(model(x), LippmannSchwinger(camera)(x))


@pytest.mark.parametrize(
    ("voxel_size_m", "options", "message"),
    [
        (200e-9, {}, "too coarse for the wavelength"),
        (50e-9, {"samples_per_wavelength": 2}, "more than 2 samples"),
        (50e-9, {"samples_per_wavelength": math.nan}, "samples_per_wavelength"),
        (50e-9, {"tol": 0}, "tol must be"),
        (50e-6, {}, "both in metres"),
    ],
)
def test_bad_settings_name_their_cause(voxel_size_m, options, message):
    with pytest.raises(InputError, match=message):
        LippmannSchwinger(problem((8, 8), voxel_size_m=voxel_size_m)[0], **options)

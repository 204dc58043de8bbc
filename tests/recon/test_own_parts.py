"""A user's own model, loss and prior."""

import dataclasses
import inspect
from importlib.resources import files

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch import nn

from bqnpm_torch import L1, InputError, TotalVariation
from bqnpm_torch.data import read_fields
from bqnpm_torch.data._readers import fields
from bqnpm_torch.losses import FieldLoss, Misfit
from bqnpm_torch.physics import (
    AntennaArray,
    Born,
    Grid,
    LippmannSchwinger,
    RotatingSample,
    ScannedIllumination,
)
from bqnpm_torch.recon import measured, microwave, simulated_problem, solve
from bqnpm_torch.recon.options import RunOptions
from tests.recon.balls import MEDIUM, UNIT_M, WAVELENGTH_M, Scene, quick

OPTICS = {"wavelength_m": WAVELENGTH_M, "medium_index": MEDIUM}


class PlainBorn(nn.Module):
    """Single scattering, differentiated by autograd alone."""

    def __init__(self, acquisition):
        super().__init__()
        self.camera = acquisition

    def forward(self, x, views):
        return self.camera.detect(x * self.camera.incident(views), views)


class Projection(nn.Module):
    """Straight rays through a rotating sample. It gives images, and knows nothing of ours."""

    def __init__(self, stack):
        super().__init__()
        self.k = 2 * np.pi * MEDIUM * stack.pixel_size_m / WAVELENGTH_M
        cos, sin = (torch.tensor(f(stack.rotation_rad)).float() for f in (np.cos, np.sin))
        turns = torch.stack([cos, -sin, 0 * cos, sin, cos, 0 * cos], 1).view(-1, 2, 3)
        size = [len(cos), 1, *stack.field.shape[1:] * 2]
        self.rays = nn.functional.affine_grid(turns, size, align_corners=False)

    def forward(self, x, views):
        volumes = x.expand(len(views), 1, -1, -1)
        delay = nn.functional.grid_sample(volumes, self.rays[views], align_corners=False)
        return torch.exp(0.5j / self.k * delay[:, 0].sum(1)) - 1


def test_a_plain_module_gives_what_our_own_model_does(small):
    ours, plain = (quick(small, model=model) for model in ("born", PlainBorn))
    np.testing.assert_allclose(plain.refractive_index, ours.refractive_index, atol=2e-4)
    assert plain.summary["view_gradients"] == ours.summary["view_gradients"]


def test_a_module_without_a_geometry_predicts_the_images():
    scene = Scene(contrast=0.01, radius=2.2, focus=0.0, n_views=24)
    across = (np.arange(40) - 19.5) * 0.2 * UNIT_M
    centres = np.array([scene._turned(angle)[1] for angle in scene.keys()["rotation_rad"]])
    chords = 2 * np.sqrt(((2.2 * UNIT_M) ** 2 - (across - centres[:, None]) ** 2).clip(0))
    stack = scene.stack(field=np.exp(2j * np.pi * 0.01 * chords / WAVELENGTH_M))
    assert scene.error(quick(stack, model=Projection(stack))) < 0.15


def test_a_users_model_brings_its_grid_and_keeps_its_settings():
    scene = Scene()
    stack, grid = scene.stack(), Grid((36, 38), scene.stack().pixel_size_m)
    camera = RotatingSample(grid, stack.rotation_rad, image_shape=(80,), **OPTICS)
    model = LippmannSchwinger(camera, tol=3e-5)
    work = model.work
    result = quick(stack, model=model, max_passes=4)
    assert result.refractive_index.shape == grid.shape
    assert scene.error(result) < 0.12
    assert (model.tol, model.work) == (3e-5, work) and model.work is work
    with pytest.raises(InputError, match="medium_index"):
        quick(dataclasses.replace(stack, medium_index=1.34), model=model)


def test_solve_leaves_a_model_that_was_put_into_a_stage_alone(small):
    problem = simulated_problem(small)
    stage = problem.stages[0](None, {})
    model = stage.misfit.model = LippmannSchwinger(stage.misfit.acquisition, tol=3e-5)
    options = RunOptions(max_passes=3, progress=False)
    solve(dataclasses.replace(problem, stages=[lambda *_: stage]), options)
    assert model.tol == 3e-5 and model.work.view_gradients > 0


def test_a_prior_may_be_a_name_a_class_or_an_object(small):
    def volume(**options):
        return quick(small, max_passes=2, **options).refractive_index

    np.testing.assert_array_equal(volume(prior="tv"), volume())
    prior = L1(2e-3)
    np.testing.assert_array_equal(volume(prior=prior, smoothing=2), volume(prior="l1", weight=4e-3))
    assert prior.weight == 2e-3
    assert quick(small, prior=TotalVariation(0.1), max_passes=1).summary["weight"] == 0.1


class Robust(FieldLoss):
    def penalty(self, residual, measured):
        return (residual.abs().square() + 1e-4).sqrt().sum(1)


def test_a_loss_may_be_a_function_a_torch_module_or_a_subclass(small):
    def squares(predicted, measured):
        return 7 * (predicted - measured).abs() ** 2

    usual = quick(small).refractive_index
    for loss in "field", squares, nn.MSELoss():
        np.testing.assert_allclose(quick(small, loss=loss).refractive_index, usual, atol=2e-3)


def test_the_loss_decides_what_is_fitted():
    scene = Scene(scanned=False)
    stack = scene.stack()
    spoilt = dataclasses.replace(stack, field=stack.field * (1 + 0.3 * np.cos(np.arange(40))))
    assert scene.error(quick(spoilt, loss="phase")) < 0.2

    model = Born(RotatingSample(Grid((8, 8), 1e-7), [0.0, 1.0], **OPTICS))
    x = torch.rand(8, 8)
    data = model(x)
    data[:, 3] += 100
    outlier, empty = ((r.abs() ** 2 + 1e-4).sqrt().sum(1) for r in (model(x) - data, data))
    torch.testing.assert_close(Misfit(model, data, loss=Robust()).per_view(x), outlier / empty / 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "tvv"}, "unknown prior.*wavelet"),
        ({"prior": 0.1}, "unknown prior"),
        ({"loss": "l3"}, "unknown loss.*field"),
        ({"model": 3}, "nn.Module"),
        ({"model": lambda _: nn.Bilinear(1, 1, 1), "max_passes": "a"}, "max_passes must be"),
        ({"shape": (8, 8)}, "unknown option shape"),
    ],
)
def test_a_wrong_part_is_named(small, options, cause):
    with pytest.raises(InputError, match=cause):
        quick(small, **options)


def test_a_geometry_that_requires_a_gradient_is_refused():
    grid, leaf = Grid((8, 8), 1e-7), lambda *values: torch.tensor(values, requires_grad=True)
    for make in [
        lambda: RotatingSample(grid, leaf(0.0, 1.0), **OPTICS),
        lambda: RotatingSample(Grid((4, 4, 4), 1e-7), [0.0], tilt_rad=leaf(0.1), **OPTICS),
        lambda: ScannedIllumination(grid, leaf([1.0, 0.0]), **OPTICS),
        lambda: AntennaArray(grid, leaf([1.0, 0.0]), [[0.0, 1.0]], **OPTICS),
    ]:
        with pytest.raises(InputError, match="requires a gradient"):
            make()
    camera = RotatingSample(grid, [0.0], **OPTICS)
    camera.gain = nn.Parameter(torch.ones(()))
    with pytest.raises(InputError, match="gain requires a gradient"):
        Born(camera)(torch.zeros(8, 8))


@pytest.mark.parametrize(
    ("function", "config"),
    [
        (read_fields, "measured"),
        (measured.measured_problem, "measured"),
        (microwave.antenna_problem, "fresnel"),
    ],
)
def test_the_config_has_the_default_of_every_option(function, config):
    text = files("bqnpm_torch.configs").joinpath(f"data/{config}.yaml").read_text()
    parameters = inspect.signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert function is not read_fields or set(fields._OPTIONS) == defaults.keys()
    if "start" in defaults:  # Like resume, it names a run, and stands at the top of the config.
        top = OmegaConf.create(files("bqnpm_torch.configs").joinpath("config.yaml").read_text())
        assert top.start == defaults.pop("start")
    assert defaults.items() <= OmegaConf.to_container(OmegaConf.create(text)).items()

"""The models against the exact series of a cylinder and a sphere, index 1.43 in 1.333."""

import math

import numpy as np
import pytest
import torch
from scipy.signal.windows import tukey

from benchmarks.partial_waves import Ball, voxel_centres
from bqnpm_torch.physics import (
    AntennaArray,
    Born,
    Grid,
    LippmannSchwinger,
    RotatingSample,
    Rytov,
    ScannedIllumination,
)

OPTICS = {"wavelength_m": 406e-9, "medium_index": 1.333}
WAVELENGTH = 406e-9 / 1.333
K = 2 * math.pi / WAVELENGTH
PIXEL, FOCUS = 0.3 * WAVELENGTH, 2.0 * WAVELENGTH

in_2d_and_3d = pytest.mark.parametrize("ndim", [2, 3])


def ball(ndim, index=1.43):
    """Off centre along every axis, so that a mirrored or swapped axis shows."""
    centre = tuple(WAVELENGTH * c for c in (0.21, -0.13, 0.3)[-ndim:])
    return Ball(centre, 0.9 * WAVELENGTH, K, index / 1.333)


def grids(ndim, coarse=6):
    """About 6 and 12 samples per wavelength, with odd, even and unequal sizes."""
    return [
        Grid((20, 19, 21)[-ndim:], WAVELENGTH / coarse),
        Grid((29, 28, 32)[-ndim:], WAVELENGTH / 12),
    ]


def potential(sample, grid):
    x = torch.from_numpy(sample.potential(grid.shape, grid.voxel_size_m))
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def error(value, exact):
    return np.linalg.norm(np.asarray(value) - np.asarray(exact)) / np.linalg.norm(exact)


def assert_converges(errors):
    coarse, fine = errors
    assert coarse < 0.02
    assert fine < 0.6 * coarse


def unit(*vector):
    return np.array(vector) / np.linalg.norm(vector)


def image(sample, shape, direction, to_sample):
    """Return ``u / u_in − 1`` on the pixels of a camera whose frame ``to_sample`` turns."""
    pixels = voxel_centres((1, *shape), PIXEL)[0]
    pixels[..., 0] = FOCUS
    points, direction = pixels @ to_sample.T, to_sample @ direction
    ratio = sample.scattered_plane_wave(direction, points) / np.exp(1j * K * points @ direction)
    # A hard edge would leak grazing waves into the pupil.
    return ratio * math.prod(np.ix_(*(tukey(n, 0.6) for n in shape)))


def scanned(sample, grid):
    directions = [unit(*v[: grid.ndim]) for v in [(1, 0, 0), (1, 0.45, -0.3)]]
    shape = (151, 160) if grid.ndim == 3 else (801,)
    camera = ScannedIllumination(
        grid, np.array(directions), image_shape=shape, pixel_size_m=PIXEL, na=1.15, **OPTICS
    )
    return camera, lambda: [image(sample, shape, d, np.eye(grid.ndim)) for d in directions]


def rotating(sample, grid):
    angles, tilt = [0.4, 2.5], 0.3 * (grid.ndim == 3)
    shape = (128, 121) if grid.ndim == 3 else (800,)
    camera = RotatingSample(
        grid, angles, tilt_rad=tilt, image_shape=shape, pixel_size_m=PIXEL, na=1.15, **OPTICS
    )

    def frame(angle):
        # The camera's axes in the sample's z, y, x; the sample's y axis leans towards the beam.
        level_beam = np.array([math.cos(angle), 0, -math.sin(angle)])
        beam = math.cos(tilt) * level_beam + math.sin(tilt) * np.array([0, 1, 0])
        across = np.array([math.sin(angle), 0, math.cos(angle)])
        axes = np.stack([beam, np.cross(across, beam), across], 1)
        return axes if grid.ndim == 3 else axes[::2, ::2]

    return camera, lambda: [image(sample, shape, np.eye(grid.ndim)[0], frame(a)) for a in angles]


@in_2d_and_3d
@pytest.mark.parametrize("index", [1.43, 1.43 + 0.03j])
def test_field_in_the_grid(ndim, index):
    sample, direction, errors = ball(ndim, index), unit(*(1, 0.4, -0.5)[:ndim]), []
    for grid in grids(ndim):
        camera = ScannedIllumination(grid, direction[None], **OPTICS)
        incident = camera.incident(torch.tensor([0]))
        total = LippmannSchwinger(camera, tol=1e-5).total_field(potential(sample, grid), incident)
        exact = sample.scattered_plane_wave(direction, voxel_centres(grid.shape, grid.voxel_size_m))
        errors.append(error((total - incident)[0], exact))
    assert_converges(errors)


@in_2d_and_3d
@pytest.mark.parametrize("setup", [scanned, rotating])
def test_defocused_camera_pixels(ndim, setup):
    sample, views, errors = ball(ndim), torch.arange(2), []
    images = torch.tensor(np.array(setup(sample, grids(ndim)[0])[1]()), dtype=torch.complex64)
    for grid in grids(ndim):
        camera, _ = setup(sample, grid)
        data = LippmannSchwinger(camera, tol=1e-5)(potential(sample, grid))
        measured = camera.from_pixels(images, views, FOCUS)
        errors.append(max(map(error, data, measured)))
        in_pupil = camera.to_pixels(measured, views, FOCUS)
        assert error(camera.to_pixels(data, views, FOCUS), in_pupil) < 0.02
        # Only the steep waves that miss the pupil are lost.
        assert error(in_pupil, images) < 0.3
    assert_converges(errors)


@in_2d_and_3d
def test_antennas(ndim):
    rng = np.random.default_rng(0)
    sources = np.array([4 * WAVELENGTH * unit(*v) for v in rng.normal(size=(2, ndim))])
    receivers = np.array([5 * WAVELENGTH * unit(*v) for v in rng.normal(size=(40, ndim))])
    sample, errors = ball(ndim), []
    exact = [sample.scattered_point_source(source, receivers) for source in sources]
    # Waves scattered backwards see the sample's edge, which voxels blur.
    for grid in grids(ndim, coarse=8):
        model = LippmannSchwinger(AntennaArray(grid, sources, receivers, **OPTICS), tol=1e-5)
        errors.append(error(model(potential(sample, grid)), exact))
    assert_converges(errors)


def test_a_coarse_grid_needs_five_samples_per_wavelength_for_antennas_all_round():
    sample, grid = Ball((0, 0), 3 * WAVELENGTH, K, 1.43 / 1.333), Grid((96, 96), WAVELENGTH / 12)
    ring = np.array([10 * WAVELENGTH * unit(math.sin(a), math.cos(a)) for a in range(25)])
    array = AntennaArray(grid, ring[:4], ring, **OPTICS)
    exact = [sample.scattered_point_source(source, ring) for source in ring[:4]]
    four, five = (
        error(LippmannSchwinger(array, samples_per_wavelength=n)(potential(sample, grid)), exact)
        for n in (4, 5)
    )
    assert five < 0.005 < four


@in_2d_and_3d
@pytest.mark.parametrize("setup", [scanned, rotating])
def test_born_holds_for_a_faint_sample_and_rytov_for_a_denser_one(ndim, setup):
    grid, views = grids(ndim)[1], torch.arange(2)

    def errors(index):
        sample = ball(ndim, index)
        camera, exact = setup(sample, grid)
        images, x = torch.tensor(np.array(exact()), dtype=torch.complex64), potential(sample, grid)
        return (
            error(Born(camera)(x), camera.from_pixels(images, views, FOCUS)),
            error(Rytov(camera)(x), camera.from_pixels(images.log1p(), views, FOCUS)),
        )

    assert errors(1.3331)[0] < 0.01
    born, rytov = errors(1.38)
    assert rytov < 0.7 * born

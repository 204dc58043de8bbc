import math

import numpy as np
import pytest
import torch

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import (
    AntennaArray,
    Born,
    Grid,
    RotatingSample,
    ScannedIllumination,
    illumination_cone,
)

OPTICS = {"wavelength_m": 406e-9, "medium_index": 1.333}
PLANE, VOLUME = Grid((8, 8), 50e-9), Grid((8, 8, 8), 50e-9)


def cameras(grid, **options):
    options |= {"dtype": torch.float64, **OPTICS}
    return [
        ScannedIllumination(grid, illumination_cone(3, 0.1, grid.ndim), **options),
        RotatingSample(grid, [0.3, 2.0, 2.1], tilt_rad=-0.2 * (grid.ndim == 3), **options),
    ]


@pytest.mark.parametrize("shape", [(150, 12), (1, 9), (40, 6, 7)], ids=str)
@pytest.mark.parametrize("voxel_size_m", [20e-9, 140e-9, 400e-9])
@pytest.mark.parametrize("na", [0.3, None])
def test_cameras_record_the_plane_wave_expansion_of_the_sources(shape, voxel_size_m, na):
    grid, views = Grid(shape, voxel_size_m), torch.arange(3)
    voxels = torch.stack(grid.coordinates_m()).flatten(1) / voxel_size_m
    x = torch.randn(shape, dtype=torch.float64)
    for camera, tolerance in zip(
        cameras(grid, na=na, pixel_size_m=90e-9), (3e-6, 1e-3), strict=True
    ):
        pupil, sources = camera._pupil(views), camera.incident(views) * x
        sums = torch.exp(-1j * (pupil.vectors @ voxels)) @ sources.flatten(1)[..., None]
        expected = 1j * pupil.weight * sums.view_as(pupil.weight)
        for data in (camera.detect(sources, views), Born(camera)(x)):
            assert (data - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize("image_shape", [(16,), (15,), (12, 17)], ids=str)
@pytest.mark.parametrize("pixel_size_m", [60e-9, 300e-9], ids=["oversampled", "undersampled"])
def test_data_survive_the_trip_through_pixels(image_shape, pixel_size_m):
    grid, views = (PLANE, VOLUME)[len(image_shape) - 1], torch.tensor([2, 0])
    for camera in cameras(grid, image_shape=image_shape, pixel_size_m=pixel_size_m):
        data = Born(camera)(torch.rand(grid.shape, dtype=torch.float64), views)
        images = camera.to_pixels(data, views, 7e-7)
        assert images.shape == (2, *image_shape)
        assert (camera.from_pixels(images, views, 7e-7) - data).norm() < 1e-12 * data.norm()


def test_the_focus_is_differentiable():
    camera, views = cameras(VOLUME)[0], torch.arange(3)
    images = torch.randn(3, *camera.image_shape, dtype=torch.complex128)
    focus = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda f: camera.from_pixels(images, views, 1e-6 * f), focus, fast_mode=True
    )


def test_a_thin_slab_delays_the_phase_by_its_optical_path():
    grid = Grid((4, 32), 50e-9)
    camera = ScannedIllumination(grid, [[1.0, 0.0]], image_shape=(32,), **OPTICS)
    index = torch.full(grid.shape, 1.334)
    torch.testing.assert_close(camera.refractive_index(camera.potential(index)), index)
    image = camera.to_pixels(Born(camera)(camera.potential(index)), torch.tensor([0]))
    np.testing.assert_allclose(image, 2j * math.pi * 0.001 * 200 / 406, rtol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid((8,), 1e-7), "2 or 3"),
        (lambda: Grid((8, 8), -1e-7), "voxel_size_m"),
        (lambda: ScannedIllumination(VOLUME, [[1.0, 0.0]], **OPTICS), r"shape \(views, 3\)"),
        (lambda: ScannedIllumination(PLANE, [[0.0, 0.7]], **OPTICS), "unit vectors"),
        (lambda: RotatingSample(PLANE, [math.nan], **OPTICS), "finite angle"),
        (lambda: RotatingSample(PLANE, [0.0], tilt_rad=0.1, **OPTICS), "no axis to tilt"),
        (lambda: RotatingSample(PLANE, [0.0], image_shape=(8, 8), **OPTICS), "do not fit"),
        (lambda: RotatingSample(PLANE, [0.0], wavelength_m=406, medium_index=1.3), "in metres"),
        (lambda: AntennaArray(PLANE, [[0.0, 0.0]], [[1.0, 0.0]], **OPTICS), "outside the grid"),
        (lambda: cameras(PLANE)[0].from_pixels(torch.ones(3, 20), torch.arange(3)), r"\(3, 16\)"),
    ],
)
def test_bad_geometry_names_its_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()

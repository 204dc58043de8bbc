import pytest
import torch

from bqnpm_torch.physics import Grid, RotatingSample
from bqnpm_torch.recon.start import rytov_data, rytov_start
from tests.recon.balls import MEDIUM, WAVELENGTH_M, Scene


def start_and_truth(scene, **options):
    stack = scene.stack()
    grid = Grid((40, 40), stack.pixel_size_m)
    camera = RotatingSample(
        grid,
        stack.rotation_rad,
        wavelength_m=WAVELENGTH_M,
        medium_index=MEDIUM,
        image_shape=stack.field.shape[1:],
    )
    truth = camera.potential(torch.tensor(scene.truth(grid.shape, grid.voxel_size_m)))
    return rytov_start(camera, rytov_data(stack, camera, stack.focus_m), **options), truth


@pytest.mark.parametrize(("contrast", "bound"), [(0.02, 0.2), (0.2, 0.45)], ids=["thin", "wrapped"])
def test_the_start_is_near_the_cylinder(contrast, bound):
    start, truth = start_and_truth(Scene(contrast=contrast, pixels=96, n_views=24))
    assert start.min() == 0
    assert (start - truth).norm() < bound * truth.norm()


def test_the_start_may_lie_below_the_medium():
    start, truth = start_and_truth(Scene(contrast=-0.02, pixels=96, n_views=24), lowest=-1.0)
    assert (start - truth).norm() < 0.25 * truth.norm()

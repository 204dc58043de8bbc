"""The benchmarks' loaders must give other people's data in our conventions."""

import numpy as np
import pytest

from benchmarks.odtbrain_data import load_fdtd_2d, load_fdtd_3d, load_hl60
from bqnpm_torch.data import select_views
from bqnpm_torch.data.phase import complex_phase


def test_odtbrain_reaches_its_known_error_on_the_2d_set(outside_data):
    odtbrain = pytest.importorskip("odtbrain")
    data = load_fdtd_2d(outside_data / "odtbrain")
    stack = select_views(data.stack, 5)
    optics = (stack.wavelength_m / data.voxel_size_m, stack.medium_index)
    potential = odtbrain.backpropagate_2d(
        complex_phase(stack.field), stack.rotation_rad, *optics, stack.focus_m / data.voxel_size_m
    )
    index = odtbrain.odt_to_ri(potential, *optics).real.clip(stack.medium_index)
    assert data.error(index) == pytest.approx(0.237, abs=5e-4)


def test_the_3d_truth_casts_the_measured_phase_only_as_it_is_oriented(outside_data):
    data = load_fdtd_3d(outside_data / "odtbrain")
    stack = select_views(data.stack, 45)
    phase = complex_phase(stack.field).imag
    per_voxel = 2 * np.pi * data.voxel_size_m / stack.wavelength_m
    delay = per_voxel * (data.refractive_index - stack.medium_index)

    def misfit(volume):
        # At 0° the light travels along z; at 90° along −x, and the camera's x is the sample's z.
        front, side = volume.sum(axis=0), volume.sum(axis=2).T
        rays = np.stack([front, side, front[:, ::-1], side[:, ::-1]])
        return np.linalg.norm(rays - phase) / np.linalg.norm(phase)

    np.testing.assert_allclose(np.rad2deg(stack.rotation_rad), [0, 90, 180, 270])
    others = [delay.T, *(np.flip(delay, axis) for axis in range(3))]
    assert misfit(delay) < min(0.1, *map(misfit, others))


def test_the_cell_comes_with_its_angles_and_a_positive_delay(outside_data):
    stack = load_hl60(outside_data / "odtbrain")
    assert stack.phase_only
    assert stack.rotation_rad[[0, -1]].tolist() == [1.828, 8.111]
    assert complex_phase(stack.field[:1]).imag.max() == pytest.approx(3, abs=0.3)

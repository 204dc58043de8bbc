import numpy as np
import pytest

from tests.recon.balls import UNIT_M, Scene, quick


@pytest.mark.parametrize("stated", [2.5, 1.7, 3.5, -1.0])
def test_the_focus_is_found(stated):
    scene = Scene(pixels=48, noise=0.05)
    result = quick(scene.stack(focus_m=stated * UNIT_M), max_passes=4)
    assert result.summary["focus_m"] / UNIT_M == pytest.approx(scene.focus, abs=0.1)
    assert scene.error(result) < 0.13


def test_refinement_can_be_turned_off():
    scene = Scene()
    result = quick(scene.stack(focus_m=UNIT_M), refine_focus=False, max_passes=4)
    assert result.summary["focus_m"] == UNIT_M
    assert scene.error(result) > 0.15


def test_under_scanned_illumination_a_wrong_focus_only_shifts_the_volume():
    scene, voxels = Scene(scanned=True), 3
    stated_m = (scene.focus + voxels * scene.pixel) * UNIT_M
    right, wrong = quick(scene.stack()), quick(scene.stack(focus_m=stated_m))
    assert wrong.summary["focus_m"] == stated_m
    difference = np.roll(right.refractive_index, voxels, 0) - wrong.refractive_index
    assert np.linalg.norm(difference) < 0.3 * np.linalg.norm(
        right.refractive_index - wrong.refractive_index
    )

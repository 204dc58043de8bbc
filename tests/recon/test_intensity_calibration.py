"""Strong phase, aberrations, noisy views and the depth, against the partial-wave series."""

import numpy as np
import pytest

from benchmarks.beads import Bead
from benchmarks.instrument import aberration, faulty
from benchmarks.intensity import contrast_error, from_the_rim, with_delay
from bqnpm_torch.recon import measured_problem
from tests.recon.test_intensities import IMAGES, ROD, clean, intensities, run, said

pytestmark = pytest.mark.filterwarnings("ignore::bqnpm_torch.DataWarning")

LAYERS = (0.7, 1.375), (1.6, 1.355)
BALL = from_the_rim(Bead(LAYERS, (0.0, 0.3, -0.2), pixels=40, na=1.0, n_views=12))


def delaying(rad):
    return from_the_rim(with_delay(BALL, rad).but(pixels=48, na=0.8, n_views=6))


def behind_a_pupil(bead, seed):
    return bead.stack(intensity=np.abs(faulty(bead, seed, pupil=0.4).field) ** 2)


def test_a_ball_with_five_radians_of_phase_comes_out_solid():
    result = run(intensities(ball := delaying(5)), absorption=False)
    volume, contrast = result.refractive_index - ball.medium, ball.layers[0][1] - ball.medium
    core = volume[len(volume) // 2 - 1 : len(volume) // 2 + 2, 20:32, 17:29]
    np.testing.assert_allclose(core, contrast, rtol=0.2)
    assert contrast_error(ball, result) < 0.3 and said(result) == ""


def test_a_phase_that_defeats_the_fit_is_named_and_the_depth_is_not_blamed():
    result = run(intensities(ball := delaying(16)), absorption=False, final_passes=4)
    assert contrast_error(ball, result) > 0.5
    assert "a strong phase" in said(result) and "slice" not in said(result)


@pytest.mark.parametrize("rad", [3, 5, -4])
def test_a_rod_with_a_strong_phase_comes_out_right_and_keeps_its_dark_views(rad):
    options = {"min_index": 1.2} if rad < 0 else {}
    result = run(intensities(rod := with_delay(ROD, rad)), **options)
    assert contrast_error(rod, result) < 0.25 and said(result) == ""


@pytest.mark.parametrize(("rad", "angle_scale"), [(12, 1), (17, 1), (4, -1)])
def test_a_rod_that_defeats_the_fit_is_not_silent(rad, angle_scale):
    result = run(intensities(rod := with_delay(ROD, rad)), angle_scale=angle_scale)
    assert contrast_error(rod, result) > 0.4
    assert "a strong phase" in said(result) and "angle_scale=-1" in said(result)


def test_a_phase_beyond_one_turn_is_found_but_not_vouched_for():
    """The wide rod passes for a solid one with a turn less."""
    right, wrong = with_delay(ROD, 8), with_delay(ROD, 14, 2.9)
    for rod in right, wrong:
        result = run(intensities(rod))
        assert (contrast_error(rod, result) < 0.25) == (rod is right)
        assert "a strong phase" in said(result)


def test_the_priors_own_bias_does_not_make_a_sound_fit_look_defeated():
    result = run(intensities(rod := with_delay(ROD, 10)), final_passes=15)
    assert contrast_error(rod, result) < 0.25 and "defeated" not in said(result)


def test_a_clear_rod_under_beams_inside_the_pupil_does_not_pass_for_absorbing():
    assert run(intensities(from_the_rim(ROD, 0.5)), final_passes=1).extinction is None


def test_noise_does_not_hide_a_fit_that_a_strong_phase_has_defeated():
    rod = with_delay(ROD, 10.8, 2.1).but(noise=0.1)
    result = run(intensities(rod))
    assert contrast_error(rod, result) < 0.3 or "a strong phase" in said(result)


def test_a_ball_that_is_less_dense_than_its_medium_grows_no_bands():
    ball = BALL.but(layers=((1.5, 1.315),))
    result = run(intensities(ball), min_index=1.31, final_passes=40)
    assert contrast_error(ball, result) < 0.17 and said(result) == ""


def test_weak_absorption_in_a_phase_sample_is_found():
    result = run(intensities(BALL.but(layers=((1.3, 1.35 + 0.008j),))), final_passes=1)
    assert 0.002 < result.extinction.max() < 0.016


def test_the_reweighting_lowers_the_error():
    plain = run(ROD.stack(intensity=IMAGES), reweight=False)
    assert contrast_error(ROD, clean()) < contrast_error(ROD, plain)


def test_an_aberration_is_found_and_drawn(tmp_path):
    result = run(behind_a_pupil(BALL, 1), absorption=False, output=tmp_path)
    found, true = result.summary["calibration"]["pupil"], aberration(0.4, 1, 3)
    assert np.linalg.norm([found[name] - true.get(name, 0) for name in found]) < 0.05
    assert contrast_error(BALL, result) < 0.21 and (tmp_path / "pupil.png").exists()


def test_a_perfect_pupil_is_left_alone():
    for result in clean(), run(intensities(BALL), absorption=False, final_passes=1):
        assert np.linalg.norm(list(result.summary["calibration"]["pupil"].values())) < 0.02


def test_masked_peaks_do_not_pass_for_an_aberration():
    images = np.abs(BALL.fields()) ** 2
    images[images > np.quantile(images, 0.78)] = np.nan
    result = run(BALL.stack(intensity=images), absorption=False, final_passes=1)
    assert np.linalg.norm(list(result.summary["calibration"]["pupil"].values())) < 0.02


def test_spherical_aberration_is_found_in_2d():
    stack = behind_a_pupil(ROD, 1)
    result, plain = (run(stack, absorption=False, calibrate=wanted) for wanted in (True, False))
    true = aberration(0.4, 1, 2)["spherical"]
    assert result.summary["calibration"]["pupil"]["spherical"] == pytest.approx(true, abs=0.1)
    assert contrast_error(ROD, result) < 0.7 * contrast_error(ROD, plain)


def test_a_noisy_view_counts_less():
    images = IMAGES.copy()
    images[3] *= 1 + 0.028 * np.random.default_rng(0).normal(size=images.shape[1])
    views = run(ROD.stack(intensity=images), absorption=False).summary["calibration"]["per_view"]
    factors = dict(zip(views["view"], views["noise_factor"], strict=True))
    assert factors.pop(3) > 1.5 and max(factors.values()) < 1.5


@pytest.mark.parametrize(("centre", "focus"), [(0.0, 4.0), (-3.5, 0.0)])
def test_the_default_depth_holds_the_sample_and_the_focal_plane(centre, focus):
    rod = Bead(((0.25, 1.53),), (centre, 0.0), 400, 0.06, 0.455, 1.52, 1.4, 25, cone_deg=50)
    stack = rod.stack(intensity=np.abs(rod.fields(focus=focus)) ** 2, focus_m=focus * 1e-6)
    grid = measured_problem(stack).grid
    assert 4e-6 < grid.shape[0] * grid.spacing_m[0] / 2 < 8e-6


def test_pixels_far_finer_than_the_optics_give_the_same_rod_on_their_own_grid():
    rod = ROD.but(pixel=0.065, pixels=128)
    result = run(intensities(rod), absorption=False)
    assert result.refractive_index.shape[1] == 128 and result.voxel_size_m == pytest.approx(65e-9)
    binned = result.refractive_index.reshape(-1, 64, 2).mean(2) - rod.medium
    expected = clean().refractive_index - rod.medium
    assert np.linalg.norm(binned - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize(("rad", "options"), [(0.3, {}), (-1, {"min_index": 1.3})])
def test_a_weak_rod_is_not_sharpened_by_a_false_aberration(rad, options):
    result = run(intensities(rod := with_delay(ROD, rad)), final_passes=40, **options)
    assert not any(result.summary["calibration"]["pupil"].values())
    assert contrast_error(rod, result) < 0.19

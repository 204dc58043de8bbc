"""An instrument's faults, on exact partial-wave fields."""

import functools
import json
import warnings

import numpy as np
import pytest
import tifffile
import torch

from benchmarks.beads import Bead
from benchmarks.instrument import faulty, spoiled
from bqnpm_torch.calibrate._groups import LeastSquares, columns_of, parameter_groups, translations
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.errors import DataWarning, InputError
from bqnpm_torch.recon import read_result, reconstruct
from tests.recon.balls import Scene, quick

_SPHERE = Bead(((0.7, 1.375), (1.5, 1.355)), (0.4, 0.2, 0.5), pixels=40, n_views=20)
BEADS = {
    "turn": Bead(),
    "half turn": Bead(span_deg=180),
    "scan": Bead(cone_deg=50),
    "3D turn": _SPHERE,
    "3D scan": _SPHERE.but(cone_deg=45),
}
LIGHT = {"offsets": 3, "ramps": 0.5, "flicker": 0.1}


def run(stack, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        result = reconstruct(stack, progress=False, **options)
    raised = [str(w.message) for w in caught if w.category is DataWarning]
    assert raised == result.summary["warnings"]
    return result


@functools.cache
def clean_error(name):
    result = run(BEADS[name].stack())
    assert result.summary["warnings"] == result.summary["calibration"]["corrected"] == []
    assert result.extinction is None
    return BEADS[name].error(result)


def assert_mended(name, result, factor=1.5):
    assert BEADS[name].error(result) < factor * clean_error(name)


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("turn", {"offset": 0.3, "gain": 0.7, "drift": 2}),
        ("turn", {"span": 24 / 23, "hot": 1}),
        ("turn", {"angles": 3, "seed": 1, "noisy": 5}),
        ("turn", {"dust": 1}),
        ("half turn", {"axis": 2}),
        ("scan", {"angles": 3, "jitter": 1} | LIGHT),
        ("scan", {"cone": 3}),
        ("3D turn", {"axis": 2, "roll": 3, "jitter": 0.7, "focus": 1} | LIGHT),
        ("3D scan", {"angles": 3, "dust": 3, "hot": 5}),
    ],
    ids=str,
)
def test_faults_are_mended_without_a_warning(name, faults):
    result = run(faulty(BEADS[name], **faults))
    assert_mended(name, result)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("faults", [{"ramp": 0.5}, {"offset": 0.5}, LIGHT])
def test_a_background_is_not_taken_for_sample_where_that_reaches_the_border(faults):
    cell = Bead(((1.2, 1.36),), (0.0, 0.0, -0.8), pixels=40, cone_deg=40, n_views=12)
    neighbour = cell.but(layers=((1.5, 1.36),), centre=(0.0, 0.0, 3.0))
    result = run(spoiled(cell.stack(field=cell.fields() * neighbour.fields()), **faults))
    grid = result.refractive_index.shape, result.voxel_size_m
    truth = cell.truth(*grid).real + neighbour.truth(*grid).real - 2 * cell.medium
    assert (result.refractive_index - cell.medium).sum() == pytest.approx(truth.sum(), rel=0.05)
    assert result.summary["warnings"] == []


def test_a_background_that_had_to_be_guessed_is_named():
    bead = Bead(pixels=44, cone_deg=50)
    assert run(bead.stack()).summary["warnings"] == []
    assert "background phase is a guess" in run(faulty(bead, ramp=0.5)).summary["warnings"][0]


def test_a_neighbour_that_the_frame_cuts_is_not_taken_for_the_background():
    cell = Bead(((2.0, 1.36),), (0.0, -1.0), pixels=96, cone_deg=48)
    neighbour = cell.but(layers=((2.5, 1.36),), centre=(0.0, 7.0))
    # The product neglects the light that passes from one to the other.
    result = run(cell.stack(field=cell.fields() * neighbour.fields()))
    grid = result.refractive_index.shape, result.voxel_size_m
    truth = cell.truth(*grid).real + neighbour.truth(*grid).real - 2 * cell.medium
    assert np.linalg.norm(result.refractive_index - cell.medium - truth) < 0.2 * np.linalg.norm(
        truth
    )


def test_a_vacuole_below_the_mediums_index_is_named():
    bead = Bead(((1.2, 1.338), (2.4, 1.385)), (0.0, 0.5), medium=1.355, cone_deg=48)
    assert "set min_index=1.3," in run(bead.stack()).summary["warnings"][-1]


def test_what_was_found_is_reported_and_drawn(tmp_path):
    stack = faulty(Bead(), axis=4, offset=1.0, gain=1.3, dark=3, empty=9, stray=17)
    result = run(stack, output=tmp_path)
    assert_mended("turn", result)
    summary = json.loads((tmp_path / "summary.json").read_text())
    found = summary["calibration"]
    assert found["left_out"] == [3, 9, 17]
    assert found["axis_offset_px"] == pytest.approx(4, abs=0.05)
    np.testing.assert_allclose(found["per_view"]["offset_rad"], 1.0, atol=0.03)
    np.testing.assert_allclose(found["per_view"]["gain"], 1.3, atol=0.02)
    assert "3 (dark), 9 (empty), 17 (unlike the others)" in summary["warnings"][0]
    assert all((tmp_path / f"{name}.png").stat().st_size for name in ("fit", "calibration"))


@pytest.mark.parametrize(("name", "noise"), [("turn", 0), ("turn", 0.2), ("scan", 0.05)])
def test_calibration_does_no_harm(name, noise):
    bead = BEADS[name].but(noise=noise)
    on, off = (run(bead.stack(), calibrate=calibrate) for calibrate in (True, False))
    assert bead.error(on) < 1.03 * bead.error(off)
    assert on.summary["warnings"] == []
    assert on.summary["noise"] == pytest.approx(noise, rel=0.15, abs=0.015)


def test_a_stated_axis_is_kept():
    right, wrong = (run(faulty(Bead(), axis=2), axis_offset_px=stated) for stated in (2, -1))
    assert_mended("turn", right)
    assert wrong.summary["calibration"]["axis_offset_px"] == -1
    assert wrong.summary["warnings"]


def test_offsets_that_are_not_calibrated_are_not_taken_for_noise():
    (warning,) = run(faulty(Bead(), offsets=1), calibrate=False).summary["warnings"]
    assert "calibrate=true" in warning


def test_absorption_that_may_not_be_fitted_is_named():
    result = run(faulty(Bead(), absorption=0.003), absorption=False)
    assert "set absorption=true" in result.summary["warnings"][-1]


def test_no_scale_may_tilt_a_beam_beyond_the_horizon():
    with pytest.raises(InputError, match=r"angle_scale=2 .* lateral component of 1\.\d"):
        run(BEADS["scan"].stack(), angle_scale=2)


@pytest.mark.parametrize(
    ("name", "faults", "remedy"),
    [
        ("turn", {"span": -1}, {"angle_scale": -1}),
        ("half turn", {"span": 2}, {"angle_scale": 2}),
        ("scan", {"span": -1}, {"angle_scale": -1}),
        ("3D turn", {"transposed": 1}, {"rotation_axis": "x"}),
    ],
    ids=str,
)
def test_a_mistake_is_named_with_a_setting_that_mends_it(name, faults, remedy):
    stack, ((key, value),) = faulty(BEADS[name], **faults), remedy.items()
    assert f"set {key}={value}," in run(stack).summary["warnings"][-1]
    result = run(stack, **remedy)
    if key == "rotation_axis":
        result.refractive_index[...] = result.refractive_index.mT.copy()
    assert_mended(name, result)
    assert result.summary["warnings"] == []


def test_a_sample_wider_than_the_images_is_warned_of():
    assert "wider than the images" in run(faulty(Bead(), crop=28)).summary["warnings"][0]


@pytest.mark.parametrize(("conjugated", "remedy"), [(False, "unset conj"), (True, "set conj")])
def test_the_advice_on_conjugation_follows_what_was_set(tmp_path, conjugated, remedy):
    field = faulty(Bead(), offsets=3, dark=2).field
    np.savez(tmp_path / "a.npz", **Bead().keys(field=field.conj() if conjugated else field))
    with pytest.raises(InputError, match=f": {remedy}"):
        run(tmp_path / "a.npz", conjugate=not conjugated)


@pytest.mark.parametrize("name", ["turn", "scan"])
def test_absorption_is_reconstructed_and_written(name, tmp_path):
    result = run(faulty(BEADS[name], absorption=0.01), output=tmp_path)
    assert_mended(name, result, 1.3)
    assert result.extinction.min() >= 0
    assert result.extinction.sum() == pytest.approx(0.01 * np.pi * 16**2, rel=0.2)
    np.testing.assert_array_equal(read_result(tmp_path).extinction, result.extinction)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "extinction.ome.tif"), result.extinction
    )


def test_a_small_absorbing_sphere_is_not_masked_as_dust():
    bead = _SPHERE.but(pixels=48, n_views=12)
    result = run(faulty(bead, absorption=0.01))
    assert result.summary["calibration"]["masked_pixels"] == 0
    assert bead.error(result) < 0.06
    assert result.extinction.sum() == pytest.approx(0.01 * 4 / 3 * np.pi * 10**3, rel=0.2)


def test_a_calibrated_run_resumes_to_the_same_volume(tmp_path):
    stack = faulty(Bead(), axis=2, dark=3, absorption=0.005, **LIGHT)
    whole = run(stack, max_iterations=20)
    run(stack, max_iterations=7, output=tmp_path)
    resumed = run(stack, max_iterations=20, resume=tmp_path)
    np.testing.assert_array_equal(resumed.refractive_index, whole.refractive_index)
    assert resumed.summary["calibration"] == whole.summary["calibration"]
    with pytest.raises(InputError, match="what is calibrated"):
        run(stack, calibrate=False, resume=tmp_path)


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_faults_is_mended_or_warned_of(seed):
    rng, name = np.random.default_rng(seed), ("turn", "scan")[seed % 2]
    sizes = LIGHT | {"jitter": 1, "hot": 2, "dark": 23, "absorption": 0.01, "angles": 2}
    sizes |= {"axis": 4, "drift": 2, "focus": 1} if name == "turn" else {}
    faults = {key: size * rng.random() for key, size in sizes.items() if rng.random() < 0.5}
    result = run(faulty(BEADS[name], seed, span=rng.choice([1, 1, 1, -1]), **faults))
    if not any("left out" not in warning for warning in result.summary["warnings"]):
        assert_mended(name, result)


def test_exact_fields_whose_shadow_leaves_the_frame_get_no_correction():
    scene = Scene(scanned=True)
    on, off = (quick(scene.stack(), calibrate=calibrate) for calibrate in (True, False))
    assert on.summary["calibration"]["corrected"] == []
    assert scene.error(on) < 1.03 * scene.error(off)


@pytest.mark.parametrize("names", [("angles", "span"), ("jitter", "drift")])
def test_no_two_groups_of_parameters_can_move_the_volume_together(names):
    recording = Recording.of(BEADS["turn"].stack(), torch.float64, "cpu")
    groups, count = parameter_groups(recording, names), len(recording.views)
    motion = np.ones((count, 1)) if "span" in names else translations(recording)[0, :, :1]
    # The data that such a motion would give are exact, so only a gauge can keep it out.
    fit = LeastSquares(groups, columns_of(groups), np.full((count, 1, 1), 1e8))
    assert np.linalg.norm(fit(1e8 * motion)[0] - motion) > 0.3 * np.linalg.norm(motion)

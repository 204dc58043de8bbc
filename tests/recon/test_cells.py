"""Cells with organelles under a scanned beam, beside the direct inversion that labs use."""

import functools
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import direct
from benchmarks.beads import Bead
from benchmarks.cells import SMALL, SMALL_FLOATING
from benchmarks.scores import ORGANELLES, score
from bqnpm_torch import InputError
from bqnpm_torch.data import crop_pixels
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon import _box, _pipeline, loop, measured_problem, reconstruct
from bqnpm_torch.recon._level import Level, resample

FIBRE = Bead(cone_deg=50)


def run(data, **options):
    return reconstruct(data, progress=False, **options)


def scores(result, truth):
    return score(result.refractive_index, result.spacing_m, truth, result.medium_index)


@functools.cache
def small(floats):
    case = SMALL_FLOATING if floats else SMALL
    return case.keys(), case.stack(), case.truth()


def test_the_shared_cell_shows_its_organelles_and_its_coverslip(outside_data, tmp_path):
    result = run(outside_data / "cell" / "fields.npz", output=tmp_path)
    found = scores(result, dict(np.load(outside_data / "cell" / "truth.npz")))
    assert found["error"] < 0.21 and found["mass"] == pytest.approx(1, abs=0.02)
    assert found["mitochondria"] > 0.6 and found["droplets"] > 0.85 and found["nucleoli"] > 0.75
    assert result.refractive_index.shape == (112,) * 3 and result.spacing_m == (1.1e-7,) * 3
    assert result.extinction is None
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["dry_mass_pg"] == pytest.approx(10.936, rel=0.02)  # The truth's integral.
    assert summary["z_range_m"] == [pytest.approx(-1.6e-6, abs=5e-8), None]
    assert summary["warnings"] == summary["calibration"]["corrected"] == []


@pytest.mark.parametrize("floats", [False, True], ids=["adherent", "floating"])
def test_a_cell_comes_out_better_than_by_direct_inversion(floats):
    keys, stack, truth = small(floats)
    result = run(stack)
    ours = scores(result, truth)
    theirs = score(direct.invert(keys), stack.pixel_size_m, truth, stack.medium_index)
    assert ours["error"] < 0.8 * theirs["error"] and ours["mass"] == pytest.approx(1, abs=0.03)
    assert all(ours[name] > theirs[name] for name in ORGANELLES)
    assert result.summary["warnings"] == []
    plane = None if floats else pytest.approx(SMALL.coverslip_m, abs=1.5e-7)
    assert result.summary["z_range_m"] == [plane, None]
    if floats:  # It loses nothing by the search.
        unsought = run(stack, z_range_m=None)
        np.testing.assert_array_equal(result.refractive_index, unsought.refractive_index)


def test_a_cell_that_every_edge_cuts_is_no_fault():
    _, stack, truth = small(False)
    result = run(crop_pixels(stack, 28), z_range_m=[SMALL.coverslip_m, None])
    outside = (truth["index"].shape[1] - 27) // 2
    within = {"index": truth["index"][:, outside:-outside, outside:-outside]}
    found = scores(result, within | {"voxel_size_m": truth["voxel_size_m"]})
    assert found["error"] < 0.35 and found["mass"] == pytest.approx(1, abs=0.05)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("place", [(-3.0, 2.0), (1.5, 2.5)], ids=["below", "beside"])
def test_a_faint_object_is_not_erased(place):
    strong = FIBRE.but(layers=((1.2, 1.393),), centre=(1.5, -1.5), noise=0.003, n_views=32)
    faint = strong.but(layers=((1.15, 1.336),), centre=place, noise=0)
    result = run(strong.stack(field=strong.fields() * faint.fields()))
    truth = faint.truth(result.refractive_index.shape, result.voxel_size_m).real - faint.medium
    assert (result.refractive_index - faint.medium)[truth > 0].sum() > 0.6 * truth.sum()


@pytest.mark.parametrize(
    "parts", [{}, {"prior": "wavelet"}, {"model": "lippmann_schwinger"}], ids=str
)
def test_nothing_lies_beyond_the_stated_planes(parts):
    result = run(FIBRE.stack(), z_range_m=[-1.8e-6, 3.0e-6], max_passes=6, **parts)
    z_m = (np.arange(64) - 31.5) * 0.15e-6
    beyond = (z_m < -1.9e-6) | (z_m > 3.1e-6)
    np.testing.assert_array_equal(result.refractive_index[beyond], np.float32(FIBRE.medium))
    assert FIBRE.error(result) < 0.2 and result.summary["z_range_m"] == [-1.8e-6, 3.0e-6]


@pytest.mark.parametrize(
    ("z_range_m", "cause"),
    [
        ("coverslip", "must be auto, null, or"),
        (-1e-6, "must be auto, null, or"),
        ([float("nan"), None], "must be auto, null, or"),
        ([1e-6, -1e-6], "lowest z first"),
        ([-1.6, None], "in metres"),
        ([9e-6, None], "leaves nothing"),
    ],
)
def test_a_wrong_range_is_named(z_range_m, cause):
    with pytest.raises(InputError, match=f"z_range_m.*{cause}"):
        measured_problem(FIBRE.stack(), z_range_m=z_range_m)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (0.3, -0.3)], ids=["centred", "off the axis"])
def test_a_faint_object_beside_a_rotating_one_is_not_erased(centre):
    strong = Bead(((1.0, 1.393),), centre, 96, n_views=32, noise=0.003)
    faint = strong.but(layers=((1.15, 1.336),), centre=(0.5, 4.5), noise=0)
    result = run(strong.stack(field=strong.fields() * faint.fields()))
    truth = faint.truth(result.refractive_index.shape, result.voxel_size_m).real - faint.medium
    assert (result.refractive_index - faint.medium)[truth > 0].sum() > 0.6 * truth.sum()


def test_a_rotating_cell_keeps_its_organelles_and_its_angles():
    case = SMALL_FLOATING.but(views="rotating")
    result = run(case.stack())
    found = scores(result, case.truth())
    assert found["error"] < 0.16 and found["droplets"] > 0.85
    assert result.summary["warnings"] == result.summary["calibration"]["corrected"] == []


def test_coarser_voxels_inside_a_run_leave_the_index_and_the_spacing(monkeypatch):
    bead = Bead(pixels=128, pixel=0.075)
    fine = run(bead.stack())
    monkeypatch.setattr(_box, "_LARGE", 0)
    coarse = run(bead.stack())
    assert not np.array_equal(coarse.refractive_index, fine.refractive_index)
    assert coarse.voxel_size_m == fine.voxel_size_m and coarse.summary["warnings"] == []
    masses = [(result.refractive_index - bead.medium).sum() for result in (coarse, fine)]
    assert masses[0] == pytest.approx(masses[1], rel=0.002) and bead.error(coarse) < 0.08


def test_a_large_samples_focus_is_fitted_on_some_views_and_holds_for_all(monkeypatch):
    monkeypatch.setattr(_box, "_LARGE", 0)
    monkeypatch.setattr(_box, "_MOST_VIEWS", 12)
    bead = Bead()
    result = run(bead.stack(focus_m=bead.stack().focus_m - 1e-6), holdout=0.1)
    assert result.summary["focus_m"] == pytest.approx(bead.stack().focus_m, abs=5e-8)
    assert len(result.summary["calibration"]["per_view"]["view"]) == bead.n_views
    assert bead.error(result) < 0.04


@pytest.mark.parametrize(
    ("index", "centre"), [(1.43, (0.2, 0.1)), (1.49, (0.2, 0.1)), (1.49, (0.2, 0.1, -0.1))]
)
def test_the_medium_keeps_its_index_where_a_lower_one_is_allowed(index, centre):
    bead = Bead(((1.5, index),), centre, 36, medium=1.46, cone_deg=45, n_views=12)
    result = run(bead.stack(), min_index=1.3, final_passes=4)
    slices = result.refractive_index.reshape(len(result.refractive_index), -1)
    assert np.abs(slices[:, 0] - bead.medium).max() < 0.002
    assert bead.error(result) < 0.2


@pytest.mark.parametrize("scale", [0.95, 1.03])
def test_a_wrong_cone_is_found_in_a_cell_with_fine_structure(scale):
    _, stack, truth = small(floats=True)
    result = run(stack, angle_scale=scale)
    assert result.summary["calibration"]["corrected"] == ["cone"]
    assert scores(result, truth)["error"] < 0.29


def test_a_rotating_sample_has_no_coverslip():
    with pytest.raises(InputError, match="z_range_m is for"):
        measured_problem(Bead().stack(), z_range_m=[0, None])


def test_a_sample_deeper_than_the_volume_is_warned_of():
    assert "raise depth_m" in run(FIBRE.stack(), depth_m=3e-6).summary["warnings"][0]


def test_the_weight_follows_the_noise_and_can_be_stated_again():
    quiet, noisy = (run(FIBRE.but(noise=noise).stack()) for noise in (0.05, 0.2))
    assert 2 < noisy.summary["weight"] / quiet.summary["weight"] < 9
    again = run(FIBRE.but(noise=0.2).stack(), weight=noisy.summary["weight"])
    np.testing.assert_array_equal(again.refractive_index, noisy.refractive_index)


def test_the_reweighting_keeps_more_of_every_organelle():
    _, stack, truth = small(True)
    with_it, without = (
        scores(run(stack, reweight=on, calibrate=False), truth) for on in (True, False)
    )
    assert all(with_it[name] > without[name] for name in ORGANELLES)


def test_the_linear_volume_is_drawn_before_it_is_corrected(tmp_path, monkeypatch):
    shown = []

    def stop(start):
        raise RuntimeError("the power fails")

    monkeypatch.setattr(loop, "write_preview", lambda folder, volume: shown.append(volume))
    monkeypatch.setattr(_pipeline.Start, "corrected", stop)
    with pytest.raises(RuntimeError, match="power"):
        run(FIBRE.stack(), output=tmp_path)
    mass = (FIBRE.truth((64, 64), 0.15e-6).real ** 2 / FIBRE.medium**2 - 1).sum(0)
    np.testing.assert_allclose(
        shown[-1].sum(0) / (FIBRE.k * 0.15) ** 2, mass, atol=0.15 * mass.max()
    )


def test_a_run_resumes_to_the_same_volume(tmp_path):
    whole = run(FIBRE.stack())
    run(FIBRE.stack(), max_iterations=9, output=tmp_path)
    resumed = run(FIBRE.stack(), resume=tmp_path)
    np.testing.assert_array_equal(resumed.refractive_index, whole.refractive_index)


def test_a_loop_of_ones_own_gets_cubes_on_the_whole_grid():
    problem = measured_problem(FIBRE.stack())
    stage = problem.stages[0](None, {})
    assert stage.misfit.acquisition.grid == problem.grid and stage.linear is None
    assert stage.misfit.per_view(stage.start).mean() < 0.002


@given(aspect=st.floats(1, 3), centre=st.floats(-3, 3), voxel=st.sampled_from([0.5, 1.0, 1.3, 2.0]))
def test_a_smooth_volume_keeps_its_place_and_its_index_on_another_level(aspect, centre, voxel):
    def potential(level):
        z, x = level.grid.coordinates_m()
        blob = torch.exp(-((z + level.centre_m - 2) ** 2 + (x + 3) ** 2) / 50)
        return blob * level.grid.voxel_size_m**2

    old = Level(Grid((round(56 / aspect), 51), 1.0, aspect), centre)
    new = Level(Grid((round(70 / voxel), round(40 / voxel)), voxel))
    moved = resample(potential(old), old, new)
    torch.testing.assert_close(moved, potential(new), rtol=0, atol=0.015 * voxel**2)

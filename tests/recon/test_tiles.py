"""Wide frames, with tiles that are made small for the purpose."""

import dataclasses
import functools
import signal

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import _dishes
from benchmarks.cells import MEDIUM, NA, PIXEL, SMALL, SMALL_FLOATING, WAVELENGTH
from bqnpm_torch import InputError
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.data import FieldStack
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon import RunOptions, Settings, _wide, api, loop, read_result, reconstruct
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._extent import thick_level, within
from bqnpm_torch.recon._framing import in_step
from bqnpm_torch.recon._tiling import Tiling, cut_out
from bqnpm_torch.recon._wide_background import without_background
from bqnpm_torch.recon.measured import measured_problem
from bqnpm_torch.run import _memory

CASE = SMALL.but(n_views=10)
OPTIONS = {"depth_m": 24e-6 * PIXEL, "z_range_m": [CASE.coverslip_m, None], "calibrate": False}


@functools.cache
def strip():
    """Return three cells, of which the middle one lies across the seam, and their fields."""
    volume = np.zeros((len(_dishes.contrast(CASE)), 144, 144), np.float32)
    volume[:, :48] = np.tile(_dishes.contrast(CASE), 3)
    keys = _dishes.keys(CASE, volume)
    return volume[:, :48], FieldStack(**keys | {"field": keys["field"][:, :48]})


@given(
    st.tuples(st.integers(20, 350), st.integers(20, 350)),
    st.sampled_from([128, 192, 256]),
    st.integers(12, 90),
    st.sampled_from([0.5, 1.0, 2.0, 3.0]),
)
def test_tiles_cover_every_voxel_once_and_ignore_their_cut_edges(counts, widest, margin, voxel):
    tiling = Tiling(tuple(n * max(1, int(voxel)) for n in counts), widest, voxel)
    total = np.zeros([round(n / voxel) for n in tiling.frame])
    for tile in tiling.tiles(margin):
        total[tiling.voxels(tile.box)] += np.outer(*tile.weights)
        for part, weights, count in zip(tile.box, tile.weights, tiling.frame, strict=True):
            assert part.stop - part.start <= widest
            assert (weights[0], weights[-1]) == (part.start == 0, part.stop == count)
    np.testing.assert_allclose(total, 1, 1e-6)


def test_tiles_join_without_a_seam_and_go_on_after_an_interruption(tmp_path, monkeypatch):
    truth, stack = strip()
    whole, solved, solve = reconstruct(stack, progress=False, **OPTIONS), [], api._whole
    monkeypatch.setattr(_wide, "_MOST_PIXELS", 0)
    monkeypatch.setattr(_wide, "_WIDTHS", (96,))
    monkeypatch.setattr(api, "_whole", lambda data, **o: solved.append(1) or solve(data, **o))

    def interrupt(step):
        if len(solved) == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        reconstruct(stack, output=tmp_path, callback=interrupt, **OPTIONS)
    with pytest.raises(InputError, match="cannot resume: smoothing"):
        reconstruct(stack, output=tmp_path, resume=tmp_path, smoothing=2, **OPTIONS)
    reconstruct(stack, output=tmp_path, resume=tmp_path, **OPTIONS)
    tiled = read_result(tmp_path)
    assert len(solved) == 4 and tiled.summary["tiles"] == 2 and tiled.summary["warnings"] == []
    assert tiled.summary["dry_mass_pg"] == pytest.approx(truth.sum() * PIXEL**3 / 0.19, rel=0.02)
    assert len(tiled.summary["objects"]) == 3
    contrast = whole.refractive_index - MEDIUM
    apart = np.linalg.norm(tiled.refractive_index - whole.refractive_index)
    assert apart < 0.04 * np.linalg.norm(contrast)
    change = np.where(contrast > 0.005, tiled.refractive_index - whole.refractive_index, np.nan)
    for columns in slice(None), slice(68, 76):
        assert np.sqrt(np.nanmean(change[..., columns] ** 2)) < 0.03 * contrast.max()


@given(*[st.floats(0.9e-6, 3e-6)] * 4, st.none() | st.floats(-2e-6, -0.9e-6))
def test_samples_of_any_depth_get_the_same_slices(below, above, lower, higher, plane):
    recording, grid = Recording.of(strip()[1], torch.float32, "cpu"), Grid((64, 48, 144), 1.1e-7)
    faces = []
    for span in (-below, above), (-lower, higher):
        span = within(span, (plane, None))
        level = thick_level(recording, grid, in_step(recording, grid, span, (plane, None)), False)
        assert level.z_range_m == pytest.approx(span, abs=0.51 * level.grid.spacing_m[0])
        faces.append(np.linspace(*level.z_range_m, level.grid.shape[0] + 1))
    assert (np.abs(faces[0][:, None] - faces[1]) < 1e-11).sum() >= 9


def test_cells_that_the_frame_cuts_move_neither_the_coverslip_nor_the_noise():
    wide = FieldStack(**_dishes.keys(SMALL, _dishes.dish(SMALL, 160)))
    stack = cut_out(wide, (slice(62, 158), slice(62, 158)))
    options = OPTIONS | {"z_range_m": "auto", "depth_m": 40e-6 * PIXEL}
    result = reconstruct(stack, max_iterations=1, progress=False, **options)
    assert result.summary["z_range_m"] == [pytest.approx(SMALL.coverslip_m, abs=1e-8), None]
    in_pupil = np.pi * (NA * PIXEL / WAVELENGTH) ** 2
    noise = Earlier.of(result).search.noise
    assert noise == pytest.approx(SMALL.noise / np.sqrt(in_pupil), rel=0.08)


@pytest.mark.parametrize("prior", ["tv", "wavelet"])
def test_tiles_are_planned_with_the_estimate_that_would_refuse_the_frame(prior, monkeypatch):
    asked, settings = [], Settings(device="cpu", prior=prior)
    for module in _wide, loop:
        monkeypatch.setattr(module, "needed_bytes", lambda *a: asked.append(a) or np.inf)
    _wide.plan_tiles(stack := strip()[1], settings, RunOptions(), {})
    with pytest.raises(InputError, match="GB are free"):
        loop.solve(measured_problem(stack, settings))
    assert asked[0] == asked[-1]


def test_one_background_is_found_for_the_whole_frame():
    stack = FieldStack(**_dishes.keys(CASE, _dishes.dish(CASE, 160)))
    offsets, slopes = np.random.default_rng(0).uniform(-1, 1, (2, CASE.n_views, 1, 1))
    light = 1.1 * np.exp(1j * (offsets + slopes * np.linspace(-1, 1, 160)))
    flat, found = without_background(dataclasses.replace(stack, field=stack.field * light))
    assert np.abs(flat.field - stack.field).mean() < 0.007
    assert found["offset_rad"] == pytest.approx(offsets.ravel(), abs=0.005)


def test_the_fringes_of_a_crowded_dish_are_not_taken_for_its_background(monkeypatch):
    case = SMALL_FLOATING.but(n_views=10, illumination_na=0.9)
    truth = _dishes.dish(case, 160)
    keys = _dishes.keys(case, truth)
    stack = FieldStack(**keys | {"field": keys["field"][:, :96] * 1.1 * np.exp(0.3j)})
    monkeypatch.setattr(_wide, "_MOST_PIXELS", 0)
    monkeypatch.setattr(_wide, "_WIDTHS", (112,))
    summary = reconstruct(stack, depth_m=40e-6 * PIXEL, max_iterations=1, progress=False).summary
    plain, found = (
        np.mean(p["offset_rad"])
        for p in (without_background(stack)[1], summary["calibration"]["per_view"])
    )
    assert abs(found - 0.3) < 0.0015 < abs(plain - 0.3) / 2
    assert summary["dry_mass_pg"] == pytest.approx(truth[:, :96].sum() * PIXEL**3 / 0.19, rel=0.02)


def test_only_a_frame_that_is_wide_or_does_not_fit_is_tiled(monkeypatch):
    def plan(pixels, gigabytes, **posing):
        monkeypatch.setattr(_memory, "free_bytes", lambda: gigabytes * 1e9)
        field = np.ones((CASE.n_views, pixels, pixels), np.complex64)
        stack = dataclasses.replace(strip()[1], field=field)
        return _wide.plan_tiles(stack, Settings(device="cpu"), RunOptions(), posing)

    assert plan(300, 100) is None and plan(300, 3, depth_m=3e-6) is None
    assert plan(800, 1000).shape == (128, 800, 800)
    assert [plan(300, free).tiling.widest for free in (3, 1.5, 0.7)] == [256, 192, 128]

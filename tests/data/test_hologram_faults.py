"""Holograms as an imperfect interferometer and camera record them."""

import shlex
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bqnpm_torch import DataWarning, InputError
from bqnpm_torch.cli import _inspect
from bqnpm_torch.data import read_fields
from bqnpm_torch.recon import read_result
from tests.data.test_hologram import FIELD, OPTICS, RING, TURN, X, Y, error
from tests.recon.balls import Scene, quick
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.filterwarnings("error::bqnpm_torch.DataWarning")

BEAMS = np.column_stack([np.sqrt(1 - (RING**2).sum(axis=1)), RING])
BAYER = np.tile([[1, 0.4], [0.4, 0.1]], (48, 60))
#: A cell that covers a third of the border.
AT_THE_EDGE = np.exp(2.5j * np.exp(-(((Y - 75) ** 2 + (X - 100) ** 2) ** 2) / 45**4))


def frames(field, sines=RING, carrier=(0.263, -0.281), drift=(0, 0), curve_rad=(0, 0)):
    """The drift is in fringes across the image, and the curvature is the phase at its edges."""
    y, x = np.indices(np.shape(field)[-2:])
    height, width = y.shape
    random, tilts = np.random.default_rng(int(np.ptp(field) != 0)), sines * 1.333 * 50 / 500
    beams = np.exp(2j * np.pi * np.tensordot(tilts, [y, x], 1))
    cycles = (carrier[0] + drift[0] / height) * y + (carrier[1] + drift[1] / width) * x
    bowl = curve_rad[0] * (2 * y / height - 1) ** 2 + curve_rad[1] * (2 * x / width - 1) ** 2
    reference = np.exp(2j * np.pi * (cycles + random.random((len(sines), 1, 1))) + 1j * bowl)
    return random.poisson(4000 * np.abs(field * beams + 1.5 * reference) ** 2)


def empty(**options):
    return frames(np.ones(Y.shape), **options)


def read(folder, holograms, backgrounds, **settings):
    counts = {"hologram": holograms, "background": backgrounds}
    np.savez(folder / "a.npz", **{k: np.rint(v).astype("u2") for k, v in counts.items()}, **OPTICS)
    return read_fields(folder / "a.npz", **settings)


def assert_right(stack, field=FIELD, sines=RING, within=0.05):
    np.testing.assert_allclose(stack.illumination[:, 1:], sines, atol=3e-3)
    assert error(stack, field) < within


@settings(max_examples=12)
@given(
    carrier=st.sampled_from([(0.263, -0.281), (-0.25, -0.3), (0.21, 0.46), (0.5, -0.24)]),
    curve_rad=st.tuples(st.integers(-6, 6), st.integers(-6, 6)),
    drift=st.tuples(*[st.sampled_from([0, 0.25, -0.6, 1.3])] * 2),
)
def test_a_curved_or_drifting_reference_on_either_side_of_the_nyquist_limit(
    tmp_path_factory, carrier, curve_rad, drift
):
    reference = {"carrier": carrier, "curve_rad": curve_rad}
    holograms = frames(FIELD, drift=drift, **reference)
    assert_right(read(tmp_path_factory.getbasetemp(), holograms, empty(**reference)))


@pytest.mark.parametrize("drift", [(0, 0), (0.3, -0.2)])
def test_a_cell_at_the_border_is_not_taken_for_a_drift(tmp_path, drift):
    found = read(tmp_path, frames(AT_THE_EDGE, drift=drift), empty()).field
    medium = (np.abs(AT_THE_EDGE - 1) < 0.01) & (Y > 4) & (X > 4)
    assert np.angle(found.mean(axis=0))[medium].std() < 0.03


def test_a_cell_at_one_border_does_not_show_at_the_opposite_one(tmp_path):
    found = read(tmp_path, frames(AT_THE_EDGE), empty()).field.mean(axis=0)
    for edge in found[0], found[:, 0]:
        assert np.abs(edge - 1).max() < 0.1


def test_backgrounds_are_matched_by_their_carriers(tmp_path):
    holograms, backgrounds = frames(FIELD, drift=(0.4, 0)), empty()
    for order in np.roll(range(7), 1), [3, 1, 6, 0, 2, 5, 4]:
        with pytest.warns(DataWarning, match="another order"):
            assert_right(read(tmp_path, holograms, backgrounds[order]))
    assert_right(read(tmp_path, holograms[2:6], backgrounds), sines=RING[2:6])
    twice = np.tile(range(7), 2)
    assert_right(read(tmp_path, holograms[twice], backgrounds), sines=RING[twice])


def test_a_beam_that_missed_its_backgrounds_direction(tmp_path):
    sines = RING.copy()
    sines[3] *= 0.85
    with pytest.warns(DataWarning, match=r"views \[3\] differ from every background"):
        assert_right(read(tmp_path, frames(FIELD, sines), empty()), sines=sines)


def test_a_rotating_sample_under_a_curved_drifting_reference(tmp_path):
    options = {"sines": 0 * RING, "curve_rad": (8, 8)}
    holograms = frames(FIELD, drift=(0.7, 0.3), **options)
    assert error(read(tmp_path, holograms, empty(**options)[0], rotation_rad=TURN)) < 0.04


def test_orders_that_overlap_are_named(tmp_path):
    with pytest.raises(InputError, match="twin across the Nyquist limit"):
        read(tmp_path, frames(FIELD, carrier=(0, 0.43)), empty(carrier=(0, 0.43)))
    options = {"carrier": (0, 0.38), "curve_rad": (0, 20)}
    with pytest.warns(DataWarning, match="so curved"):
        read(tmp_path, frames(FIELD, **options), empty(**options))


def test_clipped_fringes_are_filled_in(tmp_path):
    counts = [np.minimum(images, 20000) for images in (frames(FIELD), empty())]
    with pytest.warns(DataWarning, match="saturated at 20000 and were filled in"):
        found = read(tmp_path, *counts)
    assert_right(found)
    with pytest.warns(DataWarning, match="no sinusoids"):
        assert error(read(tmp_path, *counts, saturation=np.inf)) > 2 * error(found)


def test_a_bright_spot_and_a_hot_pixel_that_clip(tmp_path):
    field = FIELD * (1 + 1.2 * np.exp(-((Y - 42) ** 2 + (X - 66) ** 2) / 40))
    counts = np.minimum(frames(field), 30000)
    counts[:, 5, 7] = 30000
    with pytest.warns(DataWarning, match="saturated at 30000"):
        found = read(tmp_path, counts, empty())
    unfilled = read(tmp_path, counts, empty(), saturation=np.inf)
    misses = [abs(stack.field[:, 42, 66] - field[42, 66]).mean() for stack in (found, unfilled)]
    assert misses[0] < misses[1] / 2


def test_fringes_show_the_gamma_and_the_mosaic(tmp_path):
    counts = [50 + 600 * images ** (1 / 2.2) for images in (frames(FIELD), empty())]
    with pytest.warns(DataWarning, match=r"try gamma=2\.2"):
        read(tmp_path, *counts, dark=50)
    assert_right(read(tmp_path, *counts, dark=50, gamma=2.2))
    with pytest.warns(DataWarning, match="colour mosaic"):
        assert_right(read(tmp_path, frames(FIELD) * BAYER, empty() * BAYER))


def test_stated_beams_tell_the_twin(tmp_path):
    counts = frames(FIELD.conj()), empty()
    with pytest.warns(DataWarning, match="less dense.*conjugate=true"):
        read(tmp_path, *counts, illumination=BEAMS)
    assert_right(read(tmp_path, *counts, illumination=BEAMS, conjugate=True), FIELD.conj())


def test_min_index_asks_for_the_sideband_and_the_answer_gives_the_bubble(tmp_path):
    bubble = Scene(3, True, 72, 50 / 500 * 1.333, 1.5, -0.04, 2.5, 8)
    keys = bubble.keys()
    sines = keys["illumination"][:, 1:]
    counts = frames(keys["field"], sines), frames(np.ones((72, 72)), sines)
    options = {"min_index": 1.3, "model": "rytov", "max_passes": 1, "calibrate": False}
    reading = {"binning": 3, "focus_m": keys["focus_m"]}
    with pytest.warns(DataWarning):
        twin = quick(read(tmp_path, *counts, **reading), **options)
    assert "twin image, so set conjugate=true" in twin.summary["warnings"][0]
    result = quick(read(tmp_path, *counts, **reading, conjugate=True), **options)
    assert bubble.inner_contrast(result) == pytest.approx(1, abs=0.25)


def test_the_tutorial_leads_from_its_frames_to_its_cell(command, monkeypatch, capsys):
    page = ROOT / "docs" / "holograms.md"
    exec(blocks(page)[0], names := {})
    look, run = (shlex.split(step.replace("\\\n", "")) for step in blocks(page, "sh"))
    monkeypatch.setattr(sys, "argv", look)
    _inspect.main()
    said = capsys.readouterr().out
    assert all(words in said for words in ("NA of 0.9;", "by 0.37 fringes", "Nothing is missing"))

    assert command(*run[1:]) == 0
    result = read_result("volume")
    assert result.summary["warnings"] == []
    truth = np.array([names["contrast"](z)[::2, ::2] for z in (np.arange(72) - 35.5) * 0.1])
    found = result.refractive_index - 1.333
    for level in 0.02, 0.05:
        assert np.median(found[np.isclose(truth, level)]) == pytest.approx(level, rel=0.15)

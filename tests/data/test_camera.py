"""What a camera does to the light is undone, masked or named."""

import numpy as np
import pytest
import tifffile
from hypothesis import example, given
from hypothesis import strategies as st

from bqnpm_torch import DataWarning, InputError
from bqnpm_torch.data import read_fields, write_fields
from tests.data.samples import OPTICS, npz

pytestmark = pytest.mark.filterwarnings("error::bqnpm_torch.DataWarning")

Y, X = np.mgrid[:30, :36]
TURN = np.arange(6) * np.pi / 3
BEAMS = np.column_stack([0.8 + 0 * TURN, 0.6 * np.sin(TURN), 0.6 * np.cos(TURN)])
SLOPES = np.tensordot(BEAMS[:, 1:], [Y - 15, X - 18], 1)
LIGHT = 1 + 0.15 * SLOPES * np.exp(-((Y - 15) ** 2 + (X - 18) ** 2) / 60)
COUNTS = np.random.default_rng(0).poisson(2000 * LIGHT)
BAYER = np.tile([[1, 0.4], [0.45, 0.1]], (15, 18))


def read(folder, counts, background=None, dtype=np.uint16, **settings):
    for name, images in {"intensity": counts, "background": background}.items():
        if images is not None:
            np.save(folder / name, np.rint(images).astype(dtype))
    settings["background_path"] = None if background is None else folder / "background.npy"
    known = {"content": "intensity", "illumination": BEAMS, "na": 0.85, **OPTICS}
    return read_fields(folder / "intensity.npy", **known | settings)


@example(0, 1.0, False, False, 10)  # The crop holds only the dark side, and a flat top.
@given(st.integers(0, 5000), st.floats(1, 2.5), st.booleans(), st.booleans(), st.integers(8, 20))
def test_the_settings_undo_the_camera(tmp_path_factory, dark, gamma, mosaic, divided, x):
    def camera(light):
        return dark + 30000 * (light * (BAYER if mosaic else 1)) ** (1 / gamma)

    background = camera(np.ones(X.shape)) if divided else None
    settings = {"dark": dark, "gamma": gamma, "mosaic": mosaic or None}
    crop = {"crop_px": 17, "crop_centre_px": (11, x)}
    found = read(tmp_path_factory.getbasetemp(), camera(LIGHT), background, **settings, **crop)
    expected = LIGHT[:, 3:20, x - 8 : x + 9]
    expected = expected / (1 if divided else np.median(expected, (1, 2), keepdims=True))
    np.testing.assert_allclose(found.intensity, expected, atol=3e-3)


@pytest.mark.parametrize("frames", [1, 4, 6])
def test_dark_frames_are_averaged_unless_each_view_has_one(tmp_path, frames):
    darks = np.random.default_rng(1).integers(100, 400, (frames, *X.shape), np.uint16)
    tifffile.imwrite(tmp_path / "dark.tif", darks, photometric="minisblack")
    dark = darks if frames == 6 else darks.mean(axis=0)
    found = read(tmp_path, COUNTS + dark, 2000 + dark, dark_path=tmp_path / "dark.tif")
    np.testing.assert_allclose(found.intensity, COUNTS / 2000, atol=1e-3)


def test_a_files_dark_frame_is_subtracted_only_if_asked(tmp_path):
    path = npz(tmp_path, field=None, intensity=COUNTS + 500, dark=500, background=2500)
    with pytest.warns(DataWarning, match="variables={dark:dark}"):
        read_fields(path, illumination=BEAMS)
    found = read_fields(path, illumination=BEAMS, variables={"dark": "dark"})
    np.testing.assert_allclose(found.intensity, COUNTS / 2000, rtol=1e-6)


def test_a_dark_field_shows_the_offset(tmp_path):
    beams, counts = np.array([*BEAMS, [0.6, 0.8, 0]]), np.array([*COUNTS, 0 * X + (X > 30)])
    read(tmp_path, counts, illumination=beams)
    with pytest.warns(DataWarning, match="set dark=400"):
        read(tmp_path, counts + 400, illumination=beams)


@pytest.mark.parametrize(
    ("factor", "top", "dtype"),
    [(1, 2200, np.uint16), (1.9, 4095, np.uint16), (0.115, 255, np.uint8), (1, 2200, np.float32)],
)
def test_clipped_pixels_are_masked_and_keep_the_level(tmp_path, factor, top, dtype):
    counts = np.rint(factor * COUNTS)
    with pytest.warns(DataWarning, match=f"saturated at {top} and were masked"):
        found = read(tmp_path, np.minimum(counts, top), dtype=dtype)
    np.testing.assert_array_equal(found.mask, counts < top)
    expected = counts / np.median(counts, (1, 2), keepdims=True)
    np.testing.assert_allclose(found.intensity[found.mask], expected[found.mask], rtol=2e-3)
    assert read(tmp_path, np.minimum(counts, top), dtype=dtype, saturation=np.inf).mask is None


def test_steep_images_with_little_noise_clip_too_if_only_in_one_pixel(tmp_path):
    counts = np.random.default_rng(0).poisson(10000 * (1 + 0.2 * np.sin(SLOPES / 3)))
    counts[5] = counts[5] // 2
    counts[5, 3, 4] = 11000
    with pytest.warns(DataWarning, match="saturated at 11000"):
        found = read(tmp_path, np.minimum(counts, 11000))
    np.testing.assert_array_equal(found.mask, counts < 11000)


def test_a_stated_level_clips_the_background_too(tmp_path):
    background = np.where(X < 3, 4000, 2000)
    with pytest.warns(DataWarning, match="saturated at 3500"):
        found = read(tmp_path, COUNTS, background, saturation=3500)
    np.testing.assert_array_equal(found.mask, [X >= 3] * 6)


def test_a_mosaic_is_found_and_divided_out_once(tmp_path):
    with pytest.warns(DataWarning, match=r"mosaic whose pixels get 1.00, 0.40, 0.45, 0.10"):
        found = read(tmp_path, 20000 * LIGHT * BAYER)
    np.testing.assert_allclose(found.intensity, LIGHT, atol=3e-3)
    kept = read(tmp_path, 20000 * LIGHT * BAYER, mosaic=False)
    assert kept.intensity[0, 0, 0] == pytest.approx(10 * kept.intensity[0, 1, 1], rel=0.01)
    write_fields(tmp_path / "a.h5", kept)
    np.testing.assert_array_equal(read_fields(tmp_path / "a.h5").intensity, kept.intensity)


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_a_mosaic_is_divided_out_although_its_brightest_colour_is_clipped(tmp_path, share):
    counts = 20000 * LIGHT * BAYER
    level = np.floor(np.quantile(counts[:, BAYER == 1], 1 - share))
    with pytest.warns(DataWarning, match="saturated"):
        found = read(tmp_path, np.minimum(counts, level), saturation=level, mosaic=True)
    ratios = np.where(found.mask, found.intensity / LIGHT, np.nan)
    assert np.nanstd(ratios, (1, 2)).max() < 0.01
    assert found.origin.damaged


def test_a_warning_that_is_not_of_the_images_does_not_call_them_damaged(tmp_path):
    np.save(tmp_path / "mask.npy", np.ones(COUNTS.shape) * (np.arange(6) != 2)[:, None, None])
    with pytest.warns(DataWarning, match="no valid pixel"):
        assert not read(tmp_path, COUNTS, mask_path=tmp_path / "mask.npy").origin.damaged


def test_a_mosaics_blind_pixels_are_masked(tmp_path):
    gains = np.where(BAYER < 0.2, 0.004, BAYER)
    found = read(tmp_path, 20000 * LIGHT * gains, mosaic="RGGB")
    np.testing.assert_array_equal(found.mask, [BAYER > 0.2] * 6)


@given(st.integers(0, 1000), st.sampled_from([8, 100, 20000]), st.sampled_from([0, 1]))
def test_clean_counts_are_left_alone(tmp_path_factory, seed, photons, noisy):
    # Without noise, the flat background of an absorbing sample is its highest count.
    disc = np.sqrt(np.maximum(1 - ((Y - 15) ** 2 + (X - 18) ** 2) / 100, 0))
    light = photons * LIGHT**noisy * np.exp(-disc)
    counts = np.random.default_rng(seed).poisson(light) if noisy else np.rint(light)
    found = read(tmp_path_factory.getbasetemp(), counts)
    assert found.mask is None
    np.testing.assert_allclose(
        found.intensity * np.median(counts, (1, 2))[:, None, None], counts, 1e-6
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"dark": -1}, "dark must be"),
        ({"dark": "dark.tif"}, "dark_path"),
        ({"dark": 5000}, "negative|mostly zero"),
        ({"gamma": 22}, "gamma must be"),
        ({"saturation": True}, "saturation must be"),
        ({"saturation": 5}, "saturat"),
        ({"mosaic": "RGB"}, "mosaic must be"),
        ({"content": "phase", "dark": 3}, "dark goes with"),
    ],
)
def test_settings_that_cannot_be_right(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, COUNTS, **settings)

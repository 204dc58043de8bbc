"""Intensities work wherever fields do."""

import csv
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from bqnpm_torch import DataWarning, InputError
from bqnpm_torch.data import (
    FieldStack,
    bin_pixels,
    crop_pixels,
    read_fields,
    select_views,
    write_fields,
)
from tests.data.samples import AMPLITUDE, ANGLES, FIELD, OPTICS, SETUP, matlab_v73

INTENSITY = AMPLITUDE**2
LEVELS = np.linspace(500, 9000, 12)
COUNTS = np.rint(INTENSITY * LEVELS[:, None, None]).astype(np.uint16)
LEDS_M = np.column_stack([np.sin(ANGLES), np.cos(ANGLES)]) * np.linspace(0, 0.03, 12)[:, None]


def snell(positions_m, height_m=0.08):
    """Refract by angles, where the reader scales vectors."""
    y, x = positions_m.T
    polar = np.arcsin(np.sin(np.arctan2(np.hypot(y, x), height_m)) / OPTICS["medium_index"])
    azimuth = np.arctan2(y, x) + np.pi
    sine = np.sin(polar)
    return np.column_stack([np.cos(polar), sine * np.sin(azimuth), sine * np.cos(azimuth)])


def hdf5(path, content):
    with h5py.File(path, "w") as file:
        file.update(content)


@pytest.mark.parametrize("save", [lambda p, c: np.savez(p, **c), hdf5, savemat, matlab_v73])
@pytest.mark.parametrize(
    ("background", "per_pixel"),
    [
        (LEVELS, LEVELS[:, None, None]),
        (COUNTS[6], COUNTS[6]),
        (COUNTS[::-1], COUNTS[::-1]),
        (4000, 4000),
    ],
    ids=["numbers", "image", "images", "number"],
)
def test_intensities_are_divided_by_their_background(tmp_path, save, background, per_pixel):
    leds = {"led_positions_m": LEDS_M, "led_height_m": 0.08}
    save(tmp_path / "a.npz", {"intensity": COUNTS, "background": background, **leds, **OPTICS})
    stack = read_fields(tmp_path / "a.npz", view_step=2)
    np.testing.assert_allclose(stack.intensity, (COUNTS / per_pixel)[::2], rtol=1e-6)
    np.testing.assert_allclose(stack.illumination, snell(LEDS_M)[::2], atol=1e-12)


def test_without_a_background_counts_are_levelled_and_ratios_left(tmp_path, caplog):
    caplog.set_level("INFO")
    np.save(tmp_path / "a.npy", 0.8 * INTENSITY)
    stack = read_fields(tmp_path / "a.npy", content="intensity", **SETUP)
    np.testing.assert_array_equal(stack.intensity, 0.8 * INTENSITY)
    assert "median" not in caplog.text

    counts = COUNTS.copy()
    counts[2], counts[11] = 0, counts[11] // 100
    tifffile.imwrite(tmp_path / "a.tif", counts)
    stack = read_fields(
        tmp_path / "a.tif", illumination=snell(LEDS_M), na=0.33, content="intensity", **OPTICS
    )
    assert "divided by its own median" in caplog.text
    # The black frame stays black, and the one lit from outside the pupil stays dark.
    levels = np.median(stack.intensity, axis=(1, 2))
    np.testing.assert_allclose(levels, [1, 1, 0, *[1] * 8, 0.02], rtol=0.05)
    assert stack.mask is None


@pytest.mark.parametrize("background", ["{level}", "empty{half}.tif"])
def test_a_folder_with_its_table_of_leds(tmp_path, background):
    rows = ["File,X [mm],Y [mm],Background"]
    levels = LEVELS if "level" in background else LEVELS[[3] * 6 + [9] * 6]
    for view, (y, x) in enumerate(1e3 * LEDS_M):
        tifffile.imwrite(tmp_path / f"{'lkjihgfedcba'[view]}.tif", COUNTS[view])
        cell = background.format(level=levels[view], half=view // 6)
        if cell.endswith("tif"):
            tifffile.imwrite(tmp_path / cell, np.full((9, 14), levels[view]))
        rows.append(f"{'lkjihgfedcba'[view]}.tif,{x},{y},{cell}")
    (tmp_path / "leds.csv").write_text("\n".join(rows))
    stack = read_fields(
        tmp_path, led_positions_m=tmp_path / "leds.csv", led_height_m=0.08, **OPTICS
    )
    np.testing.assert_allclose(stack.intensity, COUNTS / levels[:, None, None], rtol=1e-6)
    np.testing.assert_allclose(stack.illumination, snell(LEDS_M), atol=1e-12)
    assert stack.origin.warnings == ()


def test_leds_on_a_dome_on_a_line_and_without_headings(tmp_path):
    np.save(path := tmp_path / "a.npy", COUNTS)
    heights = np.linspace(0.05, 0.08, 12)
    dome = read_fields(path, led_positions_m=np.column_stack([-heights, LEDS_M]), **OPTICS)
    np.testing.assert_allclose(dome.illumination, snell(LEDS_M, heights), atol=1e-12)
    np.savetxt(tmp_path / "leds.txt", LEDS_M)
    with pytest.warns(DataWarning, match="each row is read as y, x"):
        read_fields(path, led_positions_m=tmp_path / "leds.txt", led_height_m=0.08, **OPTICS)
    np.save(path, COUNTS[:, 0])
    line = read_fields(path, led_positions_m=np.full(12, 0.06), led_height_m=0.08, **OPTICS)
    np.testing.assert_allclose(line.illumination[:, 1], -0.6 / 1.333)


@pytest.mark.parametrize(
    ("stored", "settings", "cause"),
    [
        ({}, {"led_positions_m": LEDS_M}, "lacks.*led_height_m"),
        ({}, {"led_positions_m": LEDS_M, "led_height_m": 80}, "in metres"),
        ({}, {"led_positions_m": 1e3 * LEDS_M, "led_height_m": 0.08}, "in metres"),
        ({}, {"led_height_m": 0.08}, "goes with led_positions_m"),
        ({}, {"conjugate": True}, "no phase"),
        ({}, {"phase_only": True}, "no phase"),
        ({"intensity": INTENSITY - 1}, {}, "often negative"),
        ({"background": LEVELS}, {}, "times their background"),
        ({"intensity": INTENSITY[:, 0, :12], "background": np.ones(12)}, {}, "per view or one per"),
    ],
)
def test_what_cannot_be_right_is_named(tmp_path, stored, settings, cause):
    np.savez(tmp_path / "a.npz", **{"intensity": INTENSITY, **SETUP} | stored)
    with pytest.raises(InputError, match=cause):
        read_fields(tmp_path / "a.npz", **settings)


def test_the_container_and_our_file(tmp_path):
    intensity = 50 * INTENSITY
    intensity[0, 0, :3] = 0, -0.01, np.nan
    stack = FieldStack(intensity=intensity, illumination=snell(LEDS_M), na=0.2, **OPTICS)
    assert np.argwhere(~stack.mask).tolist() == [[0, 0, 2]]
    assert stack.intensity[0, 0, :2].tolist() == [0, 0]
    assert stack.field.dtype == np.complex64
    np.testing.assert_allclose(stack.field[1:], np.sqrt(50) * AMPLITUDE[1:], rtol=1e-6)

    write_fields(tmp_path / "a.h5", stack)
    with h5py.File(tmp_path / "a.h5") as file:
        assert (file.attrs["version"], "field" in file) == (2, False)
    again = read_fields(tmp_path / "a.h5")
    for name in ("intensity", "field", "mask"):
        np.testing.assert_array_equal(getattr(again, name), getattr(stack, name))


def test_replace_takes_whichever_is_new():
    stack = pickle.loads(pickle.dumps(FieldStack(intensity=INTENSITY, **SETUP)))
    np.testing.assert_array_equal(replace(stack, na=1.0).intensity, INTENSITY)
    np.testing.assert_allclose(replace(stack, intensity=4 * INTENSITY).field, 2 * AMPLITUDE, 1e-6)
    np.testing.assert_allclose(replace(stack, field=2 * stack.field).intensity, 4 * INTENSITY, 1e-6)
    fields = replace(stack, field=FIELD, intensity=None)
    assert fields.field is FIELD and fields.intensity is None
    np.testing.assert_allclose(replace(fields, intensity=INTENSITY).field, AMPLITUDE, 1e-6)
    for images in {}, {"field": FIELD, "intensity": INTENSITY}:
        with pytest.raises(InputError, match="either field or intensity"):
            FieldStack(**images, **SETUP)


def test_the_reductions_filter_the_intensity_and_not_its_root():
    def fringes(count, pixel):
        x = (np.arange(count) - (count - 1) / 2) * pixel
        return np.tile(1 + np.cos(2 * np.pi * x / 8), (12, count, 1))

    stack = FieldStack(intensity=fringes(40, 1), **SETUP)
    small = bin_pixels(crop_pixels(select_views(stack, 4), 32), 2)
    np.testing.assert_allclose(small.intensity, fringes(16, 2)[::4], atol=1e-9)


def test_reads_the_published_algae(outside_data):
    folder = outside_data / "algae"
    optics = {"wavelength_m": 630e-9, "pixel_size_m": 6.5e-6 / 10.07, "medium_index": 1.33}
    stack = read_fields(folder, illumination=folder / "leds.csv", na=0.25, **optics)
    rows = list(csv.DictReader((folder / "leds.csv").read_text().splitlines()))
    expected = [tifffile.imread(folder / row["file"]) / float(row["background"]) for row in rows]
    np.testing.assert_allclose(stack.intensity, expected, rtol=1e-6)
    beams = [[float(row[axis]) for axis in "zyx"] for row in rows]
    np.testing.assert_allclose(stack.illumination, beams, atol=1e-5)
    assert stack.origin.warnings == ()

import numpy as np
import pytest
import tifffile

from bqnpm_torch.data import bin_pixels, crop_pixels, read_fields, select_views
from bqnpm_torch.errors import InputError

OPTICS = {"wavelength_m": 500e-9, "pixel_size_m": 50e-9, "medium_index": 1.333, "na": 1.1}
Y, X = np.mgrid[:96, :120]
FIELD = np.exp((2.5j - 0.2) * np.exp(-((Y - 42) ** 2 + (X - 66) ** 2) / 500))
TURN = np.linspace(0, 2 * np.pi, 7, endpoint=False)
RING = 0.4 * np.column_stack([np.sin(TURN), np.cos(TURN)])
SPIRAL = RING * np.linspace(0, 1, 7)[:, None]


def record(folder, sines, reference=(0.263, -0.281), field=FIELD):
    """Write what a 16-bit camera sees, with a reference whose phase drifts between frames."""
    random = np.random.default_rng(0)
    for name, sample in (("holograms.tif", field), ("background.tif", 1)):
        frames = []
        for f_y, f_x in sines * 1.333 * 50 / 500:
            beam = np.exp(2j * np.pi * (f_y * Y + f_x * X))
            wave = np.exp(2j * np.pi * (reference[0] * Y + reference[1] * X + random.random()))
            frames.append(random.poisson(4000 * np.abs(sample * beam + 1.5 * wave) ** 2))
        tifffile.imwrite(folder / name, np.uint16(frames), photometric="minisblack")
    return {
        "path": folder / "holograms.tif",
        "background_path": folder / "background.tif",
        "content": "hologram",
        **OPTICS,
    }


def error(stack, field=FIELD):
    return np.linalg.norm(stack.field - field) / np.linalg.norm(field - 1) / len(stack.field) ** 0.5


@pytest.mark.parametrize("reference", [(0.263, -0.281), (-0.263, 0.281), (0.0, 0.357)])
def test_finds_the_fields_and_the_angles_of_a_ring(tmp_path, reference):
    stack = read_fields(**record(tmp_path, RING, reference))
    np.testing.assert_allclose(stack.illumination[:, 1:], RING, atol=2e-3)
    assert error(stack) < 0.03


def test_a_part_of_the_holograms_is_that_part_of_the_whole(tmp_path):
    settings = record(tmp_path, RING)
    part = read_fields(**settings, view_step=3, crop_px=40, binning=2)
    whole = bin_pixels(crop_pixels(select_views(read_fields(**settings), 3), 40), 2)
    np.testing.assert_allclose(part.field, whole.field, atol=1e-6)
    np.testing.assert_allclose(part.illumination, whole.illumination)


def test_a_spiral_needs_its_normal_view_or_its_angles(tmp_path):
    settings = record(tmp_path, SPIRAL)
    with pytest.raises(InputError, match="normal_view"):
        read_fields(**settings)
    stack = read_fields(**settings, normal_view=0)
    np.testing.assert_allclose(stack.illumination[:, 1:], SPIRAL, atol=2e-3)
    assert error(read_fields(**settings, illumination=stack.illumination)) < 0.03


def test_a_sample_less_dense_than_its_medium_takes_the_other_sideband(tmp_path):
    stack = read_fields(**record(tmp_path, RING, field=FIELD.conj()), conjugate=True)
    np.testing.assert_allclose(stack.illumination[:, 1:], RING, atol=2e-3)
    assert error(stack, FIELD.conj()) < 0.03


def test_a_rotating_sample_needs_one_background_and_its_angles(tmp_path):
    settings = record(tmp_path, 0 * RING)
    with pytest.raises(InputError, match="rotation_rad"):
        read_fields(**settings)
    tifffile.imwrite(settings["background_path"], tifffile.imread(settings["background_path"])[0])
    assert error(read_fields(**settings, rotation_rad=TURN)) < 0.03


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"na": None, "background_path": None}, "na, background_path"),
        ({"pixel_size_m": 6.5e-6}, "cannot sample"),
        ({"pixel_size_m": 150e-9}, "overlaps the zero order"),
        ({"pixel_size_m": 15e-9}, "sine of"),
        ({"rotation_rad": TURN}, "scanned illumination"),
    ],
)
def test_wrong_settings_are_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_fields(**record(tmp_path, RING) | changes)


def test_images_without_fringes_are_refused(tmp_path):
    settings = record(tmp_path, RING)
    tifffile.imwrite(settings["background_path"], np.random.default_rng(0).poisson(900, Y.shape))
    with pytest.raises(InputError, match="no fringes"):
        read_fields(**settings, rotation_rad=TURN)

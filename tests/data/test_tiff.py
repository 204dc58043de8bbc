"""TIFF stacks and folders as microscopes and Fiji write them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from bqnpm_torch import DataWarning, InputError
from bqnpm_torch.data import read_fields
from tests.data.samples import AMPLITUDE, ANGLES, FIELD, OPTICS, PHASE, SETUP, assert_is_the_stack

GREY = np.rint(100 + 80 * PHASE).astype(np.uint8)
PAIRS = np.stack([AMPLITUDE, PHASE], axis=1).astype(np.float32)
UNCALIBRATED = SETUP | {"pixel_size_m": None, "content": "phase"}


def folder_of(folder, names, images=PHASE, **options):
    folder.mkdir(exist_ok=True)
    for name, image in zip(names, images, strict=True):
        tifffile.imwrite(folder / f"{name}.tif", image, **options)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        [f"cell1.{n}" for n in range(1, 13)],
        [f"cell{a}.{b}" for a in (1, 2) for b in range(7, 13)],
        [f"scan_2024.03.15.{n}" for n in range(1, 13)],
        [f"img_{n}" for n in range(-120, 0, 10)],
        [f"img{n}" for n in range(-60, 60, 10)],
        [f"img-{n}" for n in range(1, 13)],
        [f"2024-03-15-{n}" for n in range(12)],
        [f"tilt_{n * 7.25 - 30:+g}deg" for n in range(12)],
        [f"{n / 8:g} rad".replace(".", ",") for n in range(12)],
        [f"Scan ({n})" if n % 2 else f"scan ({n})" for n in range(12)],
    ],
    ids=lambda names: names[1],
)
def test_frames_sort_as_a_person_would(tmp_path, names):
    stack = read_fields(folder_of(tmp_path, names), content="phase", **SETUP)
    assert_is_the_stack(stack, np.exp(1j * PHASE))


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["a1.2", "a1.9", "a1.13"], "decimal number.*count.*file names"), (["1", "01", "2"], "same")],
)
def test_an_order_in_doubt_is_refused(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        read_fields(folder_of(tmp_path, names, PHASE[:3]), content="phase", **SETUP)


def test_a_tables_file_names_decide_for_the_frames_and_their_companions(tmp_path):
    numbers = np.random.default_rng(0).permutation(12)
    phases = folder_of(
        tmp_path / "phase", [*(f"p{n}" for n in numbers), "dark"], [*PHASE, PHASE[0]]
    )
    amplitudes = folder_of(tmp_path / "amplitude", [f"a{n}" for n in numbers], AMPLITUDE)
    rows = [rf"D:\scan\P{n}.TIF,{angle}" for n, angle in zip(numbers, ANGLES, strict=True)]
    (table := tmp_path / "a.csv").write_text("\n".join(rows))
    settings = {"rotation_rad": table, "amplitude_path": amplitudes, **OPTICS}
    with pytest.warns(DataWarning, match="dark.tif"):
        assert_is_the_stack(read_fields(phases, **settings))

    tifffile.imwrite(tmp_path / "stack.tif", AMPLITUDE)
    with pytest.raises(InputError, match="table's order or the files' numbers"):
        read_fields(phases, **settings | {"amplitude_path": tmp_path / "stack.tif"})
    (phases / "p3.tif").unlink()
    with pytest.raises(InputError, match=r"P3\.TIF.*lacks"):
        read_fields(phases, **settings)


def test_a_background_among_the_frames_is_no_view(tmp_path):
    folder_of(tmp_path, [*range(12), "empty"], [*(PHASE + PHASE[0]), PHASE[0]])
    stack = read_fields(tmp_path, content="phase", background_path=tmp_path / "empty.tif", **SETUP)
    assert_is_the_stack(stack, np.exp(1j * PHASE))


def by_pillow(path, mode, compression):
    first, *rest = (Image.fromarray(image).convert(mode) for image in GREY)
    first.save(path, save_all=True, append_images=rest, compression=compression)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: by_pillow(path, "L", "tiff_lzw"),
        lambda path: by_pillow(path, "RGB", "packbits"),
        lambda path: by_pillow(path, "RGBA", None),
        lambda path: tifffile.imwrite(path, np.float32(GREY), compression="zstd", predictor=True),
        lambda path: tifffile.imwrite(path, GREY[:, None, None], imagej=True),
        lambda path: tifffile.imwrite(path, GREY[None, :, None]),
        lambda path: tifffile.imwrite(path, GREY[..., None], tile=(16, 16)),
        lambda path: tifffile.imwrite(
            path, np.stack([GREY] * 3, 1), photometric="rgb", planarconfig="separate"
        ),
        # As ImageJ writes a stack over 4 GB.
        lambda path: tifffile.imwrite(
            path, np.uint16(GREY), byteorder=">", imagej=True, truncate=True
        ),
        lambda path: [tifffile.imwrite(path, image, append=True) for image in GREY],
        lambda path: folder_of(path, range(12), np.stack([GREY] * 3, -1)),
        lambda path: folder_of(path, range(3), GREY.reshape(3, 4, 9, 14), photometric="minisblack"),
    ],
    ids=range(12),
)
def test_every_layout_of_grey_images(tmp_path, write):
    write(tmp_path / "a.tif")
    stack = read_fields(tmp_path / "a.tif", phase_scale_rad=0.01, view_step=3, crop_px=7, **SETUP)
    np.testing.assert_allclose(np.angle(stack.field), 0.01 * GREY[::3, 1:8, 3:11], atol=1e-6)


def test_true_colour_needs_its_channel(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([0 * GREY, GREY, 0 * GREY], -1))
    with pytest.raises(InputError, match=r"in colour.*channel2"):
        read_fields(tmp_path / "a.tif", phase_scale_rad=0.01, **SETUP)
    settings = {"phase_scale_rad": 0.01, "variables": {"phase": "channel2"}, **SETUP}
    assert_is_the_stack(read_fields(tmp_path / "a.tif", **settings), np.exp(0.01j * GREY), 1e-6)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: tifffile.imwrite(path, PAIRS, imagej=True, metadata={"axes": "TCYX"}),
        lambda path: tifffile.imwrite(path, PAIRS.swapaxes(0, 1), compression="zlib"),
        lambda path: tifffile.imwrite(path, np.moveaxis(PAIRS, 1, -1), planarconfig="contig"),
        lambda path: folder_of(path, range(12), PAIRS, imagej=True),
        lambda path: folder_of(path, range(12), PAIRS),
    ],
    ids=range(5),
)
def test_two_channels_are_told_apart_or_asked_for(tmp_path, write):
    write(path := tmp_path / "a.tif")
    with pytest.raises(InputError, match=r"phase:channel1,amplitude:channel2.*other way"):
        read_fields(path, **SETUP)
    assert_is_the_stack(read_fields(path, content="phase", **SETUP), FIELD, 1e-6)
    variables = {"phase": "channel2", "amplitude": "channel1"}
    assert_is_the_stack(read_fields(path, variables=variables, **SETUP), FIELD, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": {"axes": "TCYX", "Channel": {"Name": ["Amplitude", "Phase"]}}},
        {"imagej": True, "metadata": {"axes": "TCYX", "Labels": ["amplitude", "phase"] * 12}},
    ],
)
def test_named_channels_need_no_setting(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", PAIRS, **options)
    assert_is_the_stack(read_fields(tmp_path / "a.tif", **SETUP), FIELD, 1e-6)


@pytest.mark.parametrize(
    ("unit", "per_unit"),
    [("microns", 10), (r"\u00B5m", 10), ("&#181;m", 10), ("cm", 1e5), ("micrometre", 10)],
)
def test_imagej_units(tmp_path, unit, per_unit):
    calibration = {"resolution": (per_unit, per_unit), "metadata": {"unit": unit}}
    tifffile.imwrite(tmp_path / "a.tif", np.float32(PHASE), imagej=True, **calibration)
    assert read_fields(tmp_path / "a.tif", **UNCALIBRATED).pixel_size_m == pytest.approx(1e-7)


def test_fijis_calibration_of_the_values_is_not_dropped_in_silence(tmp_path):
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(GREY) + 32768, imagej=True, metadata=line)
    with pytest.warns(DataWarning, match="convert the images to 32-bit"):
        read_fields(tmp_path / "a.tif", content="intensity", **SETUP)


def test_an_ome_unit_as_an_entity(tmp_path):
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.1, "PhysicalSizeXUnit": "MICRONS"}
    tifffile.imwrite(path := tmp_path / "a.tif", PHASE, ome=True, metadata=metadata)
    path.write_bytes(path.read_bytes().replace(b"MICRONS", b"&#181;m"))
    assert read_fields(path, **UNCALIBRATED).pixel_size_m == pytest.approx(1e-7)


@pytest.mark.parametrize(("height", "width"), [(0.15, 0.1), (0.1, 0.2)])
def test_oblong_pixels_become_squares(tmp_path, height, width):
    def ball(height, width):
        y, x = ((np.arange(round(6 / side)) + 0.5) * side - 3 for side in (height, width))
        return np.tile(np.exp(-((y[:, None] - 0.3) ** 2) - x**2), (12, 1, 1)).astype(np.float32)

    calibration = {
        "resolution": (1 / width, 1e-3 / height),
        "metadata": {"unit": "um", "yunit": "nm"},
    }
    tifffile.imwrite(tmp_path / "a.tif", ball(height, width), imagej=True, **calibration)
    with pytest.warns(DataWarning, match="resampled"):
        stack = read_fields(tmp_path / "a.tif", **UNCALIBRATED)
    assert_is_the_stack(stack, np.exp(1j * ball(0.1, 0.1)), atol=1e-3)
    with pytest.warns(DataWarning, match="pixel_size_m makes them square"):
        stack = read_fields(tmp_path / "a.tif", content="phase", **SETUP)
    assert_is_the_stack(stack, np.exp(1j * ball(height, width)), atol=1e-6)

"""Memory follows the result, not the file."""

import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import psutil
import pytest
import tifffile
from scipy.io import savemat

from bqnpm_torch import InputError
from bqnpm_torch.data import FieldStack, bin_pixels, crop_pixels, read_fields, select_views
from bqnpm_torch.data._readers import frames
from tests.data.samples import FIELD, OPTICS, SETUP, npz


def tiff_folder(path, phase):
    path.mkdir()
    for view, image in enumerate(phase):
        tifffile.imwrite(path / f"{view}.tif", image, compression="zstd")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path, phase: np.savez(path, phase=phase)),
        ("a.npy", lambda path, phase: np.save(path, np.asfortranarray(phase))),
        ("a.mat", lambda path, phase: savemat(path, {"phase": phase}, do_compression=True)),
        ("a.tif", tifffile.imwrite),
        ("folder", tiff_folder),
    ],
)
def test_a_small_part_takes_little_memory(tmp_path, monkeypatch, name, write):
    phase = np.zeros((96, 256, 256), np.float32) + np.linspace(0, 1, 96, dtype="f")[:, None, None]
    write(tmp_path / name, phase)
    for budget in ("_BATCH_BYTES", "_INTERLEAVED_BYTES"):
        monkeypatch.setattr(frames, budget, 1 << 20)
    settings = {"content": "phase", "rotation_deg": np.arange(96), **OPTICS}
    tracemalloc.start()
    try:
        stack = read_fields(tmp_path / name, view_step=12, crop_px=32, **settings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(np.angle(stack.field), phase[::12, :32, :32], atol=1e-6)
    assert peak < phase.nbytes / 3


def test_reducing_while_reading_equals_reducing_afterwards(tmp_path):
    field, mask = FIELD.copy(), np.ones(FIELD.shape, bool)
    field[2, 4, 5], mask[4, :4, :6] = np.nan, False
    part = read_fields(npz(tmp_path, field=field, mask=mask), view_step=2, crop_px=10, binning=2)
    whole = FieldStack(field=field, mask=mask, **SETUP)
    expected = bin_pixels(crop_pixels(select_views(whole, 2), 10), 2)
    np.testing.assert_allclose(part.field, expected.field, atol=1e-12)
    np.testing.assert_array_equal(part.mask, expected.mask)
    assert part.pixel_size_m == expected.pixel_size_m


@pytest.fixture
def ulimit():
    """Leave the process one more gigabyte, as ``ulimit -v`` would."""
    if sys.platform != "linux":
        pytest.skip("ulimit -v is enforced on Linux")
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_huge_file_is_refused_whole_and_read_in_part(tmp_path, ulimit):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        phase = file.create_dataset("phase", (360, 2048, 2048), "f4", chunks=(1, 64, 64))
        phase[18, 1024, 1024] = 0.5
        file.update(OPTICS, rotation_deg=np.arange(360))
    with pytest.raises(InputError, match=r"and [01]\.\d GB are free; set view_step"):
        read_fields(path)
    stack = read_fields(path, view_step=18, crop_px=128)
    assert stack.field.shape == (20, 128, 128)
    assert np.argwhere(np.angle(stack.field)).tolist() == [[1, 64, 64]]


def test_a_huge_folder_is_refused_whole_and_read_in_part(tmp_path, ulimit):
    frame = np.zeros((4096, 4096), np.uint8)
    frame[2048, 2048] = 50
    tifffile.imwrite(tmp_path / "0.tif", frame, compression="zstd")
    for view in range(1, 200):
        shutil.copy(tmp_path / "0.tif", tmp_path / f"{view}.tif")
    settings = {"phase_scale_rad": 0.01, "rotation_deg": np.arange(200), **OPTICS}
    with pytest.raises(InputError, match=r"and [01]\.\d GB are free; set view_step"):
        read_fields(tmp_path, **settings)
    stack = read_fields(tmp_path, view_step=100, crop_px=128, **settings)
    assert np.argwhere(np.angle(stack.field)).tolist() == [[0, 64, 64], [1, 64, 64]]


def test_a_plain_file_needs_no_slow_import(tmp_path):
    script = (
        "import sys; from bqnpm_torch.data import read_fields; read_fields(sys.argv[1]);"
        "print(*(name for name in sys.argv[2:] if name in sys.modules))"
    )
    slow = "skimage tifffile matplotlib scipy.io scipy.ndimage scipy.spatial".split()  # noqa: SIM905
    command = [sys.executable, "-c", script, npz(tmp_path), *slow]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() == []

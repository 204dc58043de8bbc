import csv
import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile
import torch
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bqnpm_torch import InputError
from bqnpm_torch._files import atomic
from bqnpm_torch.data import Simulation
from bqnpm_torch.recon import read_result, reconstruct

SHAPE = (9, 12, 3)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder.parent / "cache"))
        data = Simulation(shape=SHAPE, voxel_size_m=80e-9, n_views=6, image_size=24)
        options = {"max_iterations": 6, "monitor_every": 2, "dtype": torch.float64}
        return folder, reconstruct(data, output=folder, progress=False, **options), data


def test_the_hdf5_file_holds_the_volume_whose_snr_the_summary_gives(run):
    folder, result, data = run
    with h5py.File(folder / "result.h5") as file:
        volume = file["refractive_index"][()]
        assert file.attrs["voxel_size_m"] == file["refractive_index"].attrs["voxel_size_m"] == 80e-9
        assert file.attrs["version"] == 1
    truth = data.truth().numpy()
    summary = json.loads((folder / "summary.json").read_text())
    snr = 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(truth - volume))
    assert summary["snr_db"] == pytest.approx(snr)
    assert read_result(folder).history == result.history


def test_the_tiff_is_float32_with_its_voxel_size_even_when_three_voxels_wide(run):
    folder, result, _ = run
    with tifffile.TiffFile(folder / "result.ome.tif") as file:
        volume, xml = file.asarray(), ElementTree.fromstring(file.ome_metadata)
    pixels = xml.find(".//{*}Pixels").attrib
    assert volume.dtype == np.float32
    np.testing.assert_allclose(volume, result.refractive_index, rtol=1e-6)
    assert tuple(int(pixels[f"Size{axis}"]) for axis in "ZYX") == SHAPE
    for axis in "ZYX":
        assert float(pixels[f"PhysicalSize{axis}"]) == pytest.approx(0.08)
        assert pixels[f"PhysicalSize{axis}Unit"] == "µm"


def test_the_tables_agree_with_the_summary(run):
    folder, result, _ = run
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert [int(row["iteration"]) for row in rows] == [0, 2, 4, 6]
    for name in "cost", "iteration", "seconds", "view_gradients", "snr_db":
        assert float(rows[-1][name]) == result.summary[name]
    table = np.loadtxt(folder / "misfit_per_view.csv", delimiter=",", skiprows=1)
    assert table[:, 1].tolist() == result.misfit_per_view.tolist()
    assert imread(folder / "slices.png")[..., :3].std() > 0.1


def test_tensorboard_has_cost_and_snr_against_iterations_and_time_and_slices(run):
    folder, result, _ = run
    events = EventAccumulator(str(folder)).Reload()
    assert [e.step for e in events.Scalars("cost/by_iteration")] == [0, 2, 4, 6]
    for name in "cost", "snr_db":
        last = events.Scalars(f"{name}/by_milliseconds")[-1]
        assert last.step == round(1000 * result.summary["seconds"])
        assert last.value == pytest.approx(result.summary[name], rel=1e-6)
    assert events.Tags()["images"] == ["slices"]


def test_a_result_from_a_newer_release_is_refused(run, tmp_path):
    (tmp_path / "result.h5").write_bytes((run[0] / "result.h5").read_bytes())
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="newer release"):
        read_result(tmp_path)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]

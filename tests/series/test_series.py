"""Series of small rods and beads: their files, their failures, and going on."""

import csv
import dataclasses
import functools
import gc
import json
import os
import signal
import subprocess
import sys
import time

import ngff_zarr
import numpy as np
import pytest
import torch
import zarr
from hypothesis import given
from hypothesis import strategies as st

from bqnpm_torch import DataWarning, InputError
from bqnpm_torch.data import write_fields
from bqnpm_torch.recon import Result, _pipeline, read_result
from bqnpm_torch.series import _run, reconstruct_series
from bqnpm_torch.series._items import find_items
from tests.conftest import ROOT
from tests.recon.balls import UNIT_M, Scene

pytestmark = pytest.mark.filterwarnings("ignore::bqnpm_torch.DataWarning")

ROD = Scene(scanned=True, pixels=32, radius=1.2, contrast=0.02, focus=1.4, n_views=8, noise=0.03)
BEAD = Scene(3, True, pixels=28, pixel=0.25, radius=1.6, contrast=0.03, focus=1.8, noise=0.02)
TINY = dataclasses.replace(BEAD, pixels=14, pixel=0.3, radius=0.9, focus=1.1, n_views=6)
QUICK = {"calibrate": False, "max_passes": 1, "progress": False}


@functools.cache
def grown(scene, time):
    return dataclasses.replace(scene, contrast=scene.contrast * (1 + 0.01 * time))


def film(folder, times, scene=ROD):
    folder.mkdir(exist_ok=True)
    for moment in times:
        write_fields(folder / f"t{moment}.h5", grown(scene, moment).stack())
    return folder / "t*.h5"


def table(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def volumes(path):
    """Return the array and the spacing that another project's reader finds, having validated it."""
    (image,) = ngff_zarr.from_ngff_zarr(str(path), validate=True).images
    assert list(image.dims) == list("tzyx")
    assert [image.axes_units[axis] for axis in "zyx"] == ["micrometer"] * 3
    return np.asarray(image.data), [image.scale[axis] for axis in "zyx"]


def check_store(folder, names):
    for name, volume in zip(names, volumes(folder / "series.ome.zarr")[0], strict=True):
        own = read_result(folder / "items" / name).refractive_index
        np.testing.assert_array_equal(volume.squeeze(), own)


@pytest.fixture
def solved(monkeypatch):
    """The names of the items that are reconstructed."""
    names, reconstruct = [], _run.reconstruct

    def noted(stack, **options):
        names.append(options["output"].name)
        return reconstruct(stack, **options)

    monkeypatch.setattr(_run, "reconstruct", noted)
    return names


def test_a_growing_bead_is_weighed_around_a_broken_file(command, tmp_path, capsys, monkeypatch):
    film(tmp_path / "dish [1]", [1, 2, 10], BEAD)
    (tmp_path / "dish [1]" / "t3.h5").write_bytes(b"\x89HDF\r\n")
    calibrated, calibrate = [], _pipeline.calibrate
    monkeypatch.setattr(_pipeline, "calibrate", lambda *a: calibrated.append(1) or calibrate(*a))
    assert command("+experiment=series", "data.path=dish [1]/t*.h5", "hydra.run.dir=out") == 1
    said, rows = capsys.readouterr(), table(tmp_path / "out" / "series.csv")
    assert "4 items: 3 converged, 1 failed" in said.out and "error: t3: " in said.out
    assert "4/4 items" in said.err and "to go" in said.err and "stage" not in said.err
    assert [row["item"] for row in rows] == ["t1", "t2", "t3", "t10"] and len(calibrated) == 1
    assert rows[2]["status"] == "failed" and "damaged" in rows[2]["cause"]

    stored, steps_um = volumes(tmp_path / "out" / "series.ome.zarr")
    assert steps_um == pytest.approx([BEAD.pixel * UNIT_M * 1e6] * 3) and np.isnan(stored[2]).all()
    for place, moment in (0, 1), (1, 2), (3, 10):
        mass = (
            4 / 3 * np.pi * (BEAD.radius * UNIT_M * 1e6) ** 3 * grown(BEAD, moment).contrast / 0.19
        )
        assert float(rows[place]["dry_mass_pg"]) == pytest.approx(mass, rel=0.02)
        own = read_result(tmp_path / "out" / "items" / f"t{moment}")
        np.testing.assert_array_equal(stored[place], own.refractive_index)
    assert [row["item"] for row in table(tmp_path / "out" / "objects.csv")] == ["t1", "t2", "t10"]
    assert (tmp_path / "out" / "dry_mass.png").stat().st_size > 1000

    (tmp_path / "dish [1]" / "t3.h5").unlink()
    assert command("resume=out") == 0 and len(calibrated) == 1
    check_store(tmp_path / "out", ["t1", "t2", "t10"])


def test_a_later_start_does_only_what_is_new_mended_or_changed(tmp_path, solved):
    pattern, out = film(tmp_path / "rods", [0, 1, 3]), tmp_path / "out"
    (tmp_path / "rods" / "t2.h5").write_text("lost")
    with pytest.warns(DataWarning, match="1 of 4 items failed, such as t2"):
        reconstruct_series(pattern, output=out, **QUICK)
    film(tmp_path / "rods", [2, 4])
    os.utime(tmp_path / "rods" / "t0.h5", (1, 1))
    write_fields(tmp_path / "rods" / "t1.h5", grown(ROD, 9).stack())
    solved.clear()
    rows = reconstruct_series(pattern, resume=out, **QUICK)
    assert solved == ["t1", "t2", "t4"] and not any(row["status"] == "failed" for row in rows)
    check_store(out, [f"t{n}" for n in range(5)])
    with pytest.raises(InputError, match=r"other settings \(smoothing was 1.0, and is now 2"):
        reconstruct_series(pattern, output=out, smoothing=2, **QUICK)
    (tmp_path / "rods" / "t3.h5").write_text("lost")
    reconstruct_series(pattern, output=out, **QUICK)
    assert np.isnan(volumes(out / "series.ome.zarr")[0][3]).all()


def test_a_mended_table_of_directions_counts_as_changed_data(tmp_path, solved):
    pattern, table = film(tmp_path / "rods", [0]), tmp_path / "beams.npy"
    beams = ROD.stack().illumination
    for time_s, (values, count) in enumerate([(beams[::-1], 1), (beams[::-1], 1), (beams, 2)]):
        np.save(table, values)
        os.utime(table, (time_s, time_s))
        reconstruct_series(pattern, output=tmp_path / "out", illumination=table, **QUICK)
        assert len(solved) == count


def test_another_constant_in_a_users_loss_is_another_setting(tmp_path):
    def run(power):
        def loss(predicted, measured):
            return ((predicted - measured).abs() + 0.1).pow(power).sum()

        return reconstruct_series(pattern, output=tmp_path / "out", loss=loss, **QUICK)

    pattern = film(tmp_path / "rods", [0])
    assert run(2) == run(2)
    with pytest.raises(InputError, match=r"the loss's power was 2, and is now 1\.5"):
        run(1.5)


def test_a_frame_that_its_cell_has_left_is_no_start(tmp_path):
    pattern, stack = film(tmp_path / "rods", [0, 2]), ROD.stack()
    noise = 0.03 * np.random.default_rng(0).normal(size=(*stack.field.shape, 2)) @ [1, 1j]
    write_fields(tmp_path / "rods" / "t1.h5", dataclasses.replace(stack, field=1 + noise))
    rows = reconstruct_series(pattern, output=tmp_path / "out", **QUICK)
    assert [row["start"][:8] for row in rows[1:]] == ["not used", "used"]


def test_an_interrupted_series_ends_as_an_unbroken_one(tmp_path, solved):
    pattern, options = film(tmp_path / "rods", range(3)), QUICK | {"max_passes": 3}

    def interrupt(step):
        if solved == ["t0", "t1"]:
            solved.append("signal")
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        reconstruct_series(pattern, output=tmp_path / "a", callback=interrupt, **options)
    assert [row["status"] for row in table(tmp_path / "a" / "series.csv")][1:] == ["pending"] * 2
    for name in "ab":
        reconstruct_series(pattern, output=tmp_path / name, **options)
    assert solved[3:] == ["t1", "t2", "t0", "t1", "t2"]
    np.testing.assert_array_equal(*(volumes(tmp_path / n / "series.ome.zarr")[0] for n in "ab"))


def test_the_item_of_a_killed_process_is_taken_up(tmp_path, solved):
    pattern, out = film(tmp_path / "rods", range(4)), tmp_path / "out"
    stuck = f"""
import pathlib, time
from bqnpm_torch.series import reconstruct_series
def stall(step):
    if pathlib.Path("out/items/t3").exists():
        pathlib.Path("stalled").touch()
        time.sleep(300)
reconstruct_series({str(pattern)!r}, output="out", callback=stall, **{QUICK})
"""
    env = os.environ | {"RANK": "1", "WORLD_SIZE": "2", "PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, "-c", stuck], cwd=tmp_path, env=env) as other:
        try:
            while other.poll() is None and not (tmp_path / "stalled").exists():
                time.sleep(0.05)

            def kill(step):
                if solved == ["t0", "t1"]:
                    other.kill()

            rows = reconstruct_series(pattern, output=out, callback=kill, **QUICK)
        finally:
            other.kill()
    assert solved == ["t0", "t1", "t3"] and {row["status"] for row in rows} <= {
        "limit",
        "converged",
    }
    check_store(out, [f"t{n}" for n in range(4)])


def test_ranks_share_one_folder_and_report_a_failure_once(tmp_path):
    film(tmp_path / "rods", range(6))
    (tmp_path / "rods" / "t4.h5").write_text("lost")
    torchrun = "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2"
    settings = "+experiment=series data.path=rods/t*.h5 data.calibrate=false max_passes=1"
    command = [
        sys.executable,
        *torchrun.split(),
        ROOT / "scripts/reconstruct.py",
        *settings.split(),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    (out,) = (tmp_path / "outputs").iterdir()
    assert done.returncode == 1 and done.stdout.count("error: t4: ") == 1
    assert [row["status"] == "failed" for row in table(out / "series.csv")] == [0, 0, 0, 0, 1, 0]
    events = [len(list(item.glob("events.*"))) for item in sorted((out / "items").iterdir())]
    assert events == [1, 1, 1, 1, 0, 1]


def test_a_file_of_times_at_each_position_gives_an_image_each(tmp_path):
    for position, times in (2, [0, 20]), (10, [40, 60]):
        keys = TINY.keys() | {"field": [grown(TINY, t).keys()["field"] for t in times]}
        np.savez(tmp_path / f"pos{position}.npz", **keys)
    out = tmp_path / "out"
    rows = reconstruct_series(tmp_path / "*", output=out, **QUICK)
    assert [row["item"] for row in rows] == ["pos2_t0", "pos2_t1", "pos10_t0", "pos10_t1"]
    assert [(row["position"], row["time"]) for row in rows] == [(2, 0), (2, 1), (10, 0), (10, 1)]
    masses = np.array([row["dry_mass_pg"] for row in rows])
    assert masses / masses[0] == pytest.approx([1, 1.2, 1.4, 1.6], rel=0.03)
    assert zarr.open(out / "series.ome.zarr", mode="r")["OME"].attrs["series"] == ["0", "1"]
    last = read_result(out / "items" / "pos10_t1").refractive_index
    np.testing.assert_array_equal(volumes(out / "series.ome.zarr" / "1")[0][1], last)
    assert reconstruct_series(tmp_path / "*", output=out, **QUICK) == rows


def test_an_item_on_another_grid_is_kept_apart_and_nothing_piles_up(tmp_path):
    pattern, held = film(tmp_path / "rods", range(4)), []
    film(tmp_path / "rods", [4], dataclasses.replace(ROD, pixels=36))

    def count(step):
        if step.iteration == 1:
            held.append(sum(type(each) is Result for each in gc.get_objects()))

    gc.collect()
    rows = reconstruct_series(pattern, output=tmp_path / "out", callback=count, **QUICK)
    assert max(held) - held[0] == 1
    path = rows[4]["warnings"][-1].partition(" under ")[2].partition(";")[0]
    assert volumes(tmp_path / "out" / "series.ome.zarr" / path)[0].shape == (5, 36, 1, 36)


@pytest.mark.cuda
def test_a_series_runs_on_a_gpu(gpu, tmp_path):
    pattern = film(tmp_path / "beads", range(2), TINY)
    places = []
    options = QUICK | {"callback": lambda step: places.append(step.x.device.type)}
    rows = reconstruct_series(pattern, output=tmp_path / "a", device=gpu, **options)
    assert set(places) == {torch.device(gpu).type} and rows[1]["start"] == "used"
    usual = reconstruct_series(pattern, output=tmp_path / "b", device="cpu", **options)
    for row, other in zip(rows, usual, strict=True):
        assert row["dry_mass_pg"] == pytest.approx(other["dry_mass_pg"], rel=1e-3)


@given(st.sets(st.tuples(st.integers(0, 120), st.integers(0, 120)), min_size=2, max_size=6))
def test_items_come_in_a_persons_order_under_names_of_their_own(tmp_path_factory, places):
    root = tmp_path_factory.mktemp("dish")
    for position, moment in places:
        (root / f"Pos{position}").mkdir(exist_ok=True)
        (root / f"Pos{position}" / f"t{moment}.h5").touch()
    items = find_items(root / "*" / "*.h5", {}, root / "out")
    assert [(int(i.path.parent.name[3:]), int(i.path.stem[1:])) for i in items] == sorted(places)
    assert len({i.name for i in items}) == len({(i.position, i.time) for i in items}) == len(places)
    assert len({i.position for i in items}) == len({position for position, _ in places})


def test_bad_input_is_refused_before_any_work(tmp_path):
    pattern, out = film(tmp_path / "rods", [0]), {"output": tmp_path / "out"}
    for data, options, cause in [
        (tmp_path / "rods" / "*.tif", out, "no file matches"),
        ([], out, "is empty"),
        ([tmp_path / "rods" / "t0.h5"] * 2, out, "would be named"),
        (pattern, {}, "set output"),
        (pattern, {"output": tmp_path}, "a folder of its own"),
        (pattern, out | {"resume": tmp_path / "other"}, "only in its own folder"),
        (pattern, out | {"smooth": 2}, "unknown option smooth"),
        (pattern, out | {"max_passes": -1}, "max_passes"),
        (pattern, out | {"start": tmp_path / "none"}, "no such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            reconstruct_series(data, **options)
    assert not out["output"].exists()
    reconstruct_series(pattern, **out, **QUICK)
    record = out["output"] / "items" / "t0" / "item.json"
    record.write_text(json.dumps({"version": 99}))
    with pytest.raises(InputError, match="newer release"):
        reconstruct_series(pattern, **out, **QUICK)

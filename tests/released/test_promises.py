"""Programs written against a release keep working, and the files that it wrote keep opening."""

import copy
import dataclasses
import functools
import json
import pkgutil
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from benchmarks.intensity import contrast_error
from bqnpm_torch import InputError
from bqnpm_torch.data import Simulation, read_fields
from bqnpm_torch.recon import _smoothing, read_result, reconstruct
from tests.recon.balls import Scene
from tests.released import record

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/interface.json"))
RUNS = sorted(f"{p.parent.parent.name}/{p.parent.name}" for p in HERE.glob("*/*/checkpoint.pt"))
SCANNED_RUNS = [run for run in RUNS if Path(run).name in record.SAMPLES]
LED_RUNS = ["3eb6083/leds", "556150e/leds"]
CONVERTED_RUNS = ["32e0f7e/measured_early", "32e0f7e/measured_late"]
#: The true sample of those runs.
CYLINDER = Scene(pixels=20, pixel=0.25, radius=1.2)
#: Each file of images, with its format's version and the number of its data sets.
IMAGES = {
    "32e0f7e/fields.h5": (1, 8),
    "3eb6083/fields.h5": (1, 8),
    "3eb6083/intensities.h5": (2, 9),
    "3eb6083/scanned.h5": (1, 9),
    "3eb6083/scanned_3d.h5": (1, 9),
    "556150e/intensities.h5": (2, 9),
    "556150e/scanned.h5": (1, 9),
}
#: Defaults that have changed on purpose since each release. Stating the old value still gives the
#: old behaviour.
NEW_DEFAULTS = {"3eb6083": {"optimizer.tol", "conjugate", "data.conjugate"}}
NEW_DEFAULTS["32e0f7e"] = NEW_DEFAULTS["3eb6083"] | {
    *("model.name", "view_axis", "data.view_axis", "sr1", "optimizer.sr1"),
    *("prox_max_iter", "optimizer.prox_max_iter"),
}


def recorded(name):
    return json.loads((HERE / name).read_text())


@functools.cache
def saved_optimizers(release):
    return torch.load(HERE / release / "optimizers.pt", weights_only=True)


@functools.cache
def minimiser(name):
    optimizer, _, step = record.regression(name)
    optimizer.hessian = None
    step(170)
    return optimizer.estimate()


config_values = functools.cache(record.config_values)


def resumed(run, command):
    """Return a run's result as it was interrupted, and after it has gone on."""
    shutil.copytree(HERE / run, "run")
    for data in (HERE / run).parent.glob("*.h5"):
        shutil.copy(data, ".")
    assert command("resume=run") == 0
    before, result = read_result(HERE / run), read_result("run")
    # The last row was written for the interruption's result, after the checkpoint.
    assert result.history[: len(before.history) - 1] == before.history[:-1]
    assert result.history[0] == before.history[0]
    assert read_result("run/earlier/1").summary == before.summary
    return before, result


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_is_at_its_path_and_takes_its_arguments(release):
    changed = NEW_DEFAULTS[release]
    for name, arguments in recorded(f"{release}/interface.json").items():
        value = pkgutil.resolve_name(name)
        if arguments is None:
            continue
        old, new = ([a.split("|") for a in x] for x in (arguments, record.arguments_of(value)))
        by_place = [a[0] for a in old if a[1].startswith("POSITIONAL")]
        assert [a[0] for a in new if a[1].startswith("POSITIONAL")][: len(by_place)] == by_place
        defaults = {a[0]: a[2] for a in new if not a[1].startswith("VAR")}
        for argument, kind, default in old:
            if kind.startswith("VAR"):
                assert kind in [a[1] for a in new], name
                continue
            now = defaults.pop(argument)
            assert default in (now, "required") or argument in changed, (name, argument)
        assert "required" not in defaults.values(), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_config_key_is_kept_and_the_papers_settings_stand(release):
    for choice, old in recorded(f"{release}/configs.json").items():
        new = config_values(choice)
        changed = {key for key, value in old.items() if new[key] != value}
        is_papers = old["optimizer._target_"] != "bqnpm_torch.BQNPM"
        assert changed <= (set() if is_papers else NEW_DEFAULTS[release]), choice


@pytest.mark.parametrize("name", sorted(f"{p.parent.name}/{p.name}" for p in HERE.glob("*/*.h5")))
def test_the_images_open_whole(name):
    stack = read_fields(HERE / name)
    with h5py.File(HERE / name) as file:
        assert (file.attrs["version"], len(file)) == IMAGES[name]
        for key, stored in file.items():
            np.testing.assert_array_equal(getattr(stack, key), stored[()])


@pytest.mark.parametrize("run", RUNS)
def test_a_result_opens_whole(run):
    result = read_result(HERE / run)
    assert result.summary | {"version": 1} == recorded(f"{run}/summary.json")
    with h5py.File(HERE / run / "result.h5") as file:
        for key in file.keys() - {"summary", "history", "handed_on"}:
            np.testing.assert_array_equal(getattr(result, key), file[key])
        assert result.history == json.loads(file["history"][()])
        spacing_m = file["refractive_index"].attrs.get("spacing_m", result.voxel_size_m)
        np.testing.assert_array_equal(result.spacing_m, spacing_m)


@pytest.mark.parametrize("run", sorted({*RUNS} - {*SCANNED_RUNS, *CONVERTED_RUNS, *LED_RUNS}))
def test_an_interrupted_run_goes_on_to_where_the_release_would_have(run, command):
    before, result = resumed(run, command)
    expected = np.load(HERE / f"{run}.npy")
    left = np.linalg.norm(before.refractive_index - expected)
    share = 1e-2 if run.endswith("paper") else 0.1
    assert np.linalg.norm(result.refractive_index - expected) < share * left


@pytest.mark.filterwarnings("ignore:left out view 5")
@pytest.mark.parametrize("run", SCANNED_RUNS)
def test_a_run_on_scanned_fields_goes_on_with_its_calibration_and_ends_no_worse(run, command):
    """Its weight and grid may change, so it need not reach the release's volume."""
    before, result = resumed(run, command)
    assert result.summary["status"] in ("converged", "limit")
    assert result.summary["view_gradients"] > before.summary["view_gradients"]

    old, new = before.summary["calibration"], result.summary["calibration"]
    assert old["corrected"] and set(old["corrected"]) <= set(new["corrected"])
    assert (new["left_out"], new["per_view"]["view"]) == (old["left_out"], old["per_view"]["view"])
    for name in old["per_view"].keys() - {"view", "noise_factor"}:
        then, now = (np.array(found["per_view"][name]) - (name == "gain") for found in (old, new))
        assert np.linalg.norm(now - then) < 0.25 * np.linalg.norm(then), name

    sample = record.SAMPLES[Path(run).name]
    end = dataclasses.replace(before, refractive_index=np.load(HERE / f"{run}.npy"))
    assert result.refractive_index.shape == end.refractive_index.shape
    assert result.spacing_m == pytest.approx(end.spacing_m)
    assert sample.error(result) <= 1.1 * sample.error(end)


@pytest.mark.filterwarnings("ignore::bqnpm_torch.DataWarning")
def test_a_wide_frame_goes_on_with_its_plan_and_its_tiles():
    data, folder = HERE / "3eb6083/scanned_3d.h5", HERE / "556150e/parts/tiled"
    options = {"resume": folder, "max_iterations": 2, "progress": False}
    result, tile = reconstruct(data, calibrate=False, **options), read_result(folder / "tiles/0.h5")
    assert result.summary["tiles"] == 4
    corner = (r.refractive_index[:, :3, :3] for r in (result, tile))
    np.testing.assert_allclose(*corner, 1e-6)
    with pytest.raises(InputError, match="cannot resume: calibrate was False"):
        reconstruct(data, **options)


def test_a_smoothing_that_was_found_is_not_sought_again(monkeypatch):
    monkeypatch.delattr(_smoothing, "_search")
    data = Simulation(shape=(12, 12), voxel_size_m=80e-9, n_views=6, image_size=24, noise=0.1)
    options = {"smoothing": "auto", "max_iterations": 6, "progress": False}
    summary = reconstruct(data, resume=HERE / "556150e/parts/smoothing", **options).summary
    assert (summary["smoothing"], summary["iteration"]) == (1 / 32, 6)


@pytest.mark.parametrize("run", ["3eb6083/scanned_early", "556150e/scanned_early"])
def test_a_run_on_scanned_fields_refuses_another_calibration(run):
    with pytest.raises(InputError, match="cannot resume: what is calibrated was"):
        reconstruct((HERE / run).with_name("scanned.h5"), resume=HERE / run, calibrate=False)


def test_a_result_on_scanned_fields_is_still_a_start():
    earlier, options = HERE / "556150e/scanned_early", {"max_passes": 1, "progress": False}
    result = reconstruct(earlier.with_name("scanned.h5"), start=earlier, **options)
    assert result.summary["start"] == "used"
    old, new = (r.summary["calibration"]["per_view"] for r in (read_result(earlier), result))
    assert new["shift_px"] == old["shift_px"]


@pytest.mark.parametrize("run", LED_RUNS)
def test_a_run_on_intensities_goes_on_with_its_calibration_and_ends_no_worse(run, command):
    before, result = resumed(run, command)
    assert result.summary["iteration"] > before.summary["iteration"]
    assert result.summary.keys() >= before.summary.keys() - {"signal"}
    old, new = (r.summary["calibration"] for r in (before, result))
    assert old.keys() | {"pupil"} == new.keys() and old["left_out"] == new["left_out"]
    np.testing.assert_allclose(new["per_view"]["brightness"], old["per_view"]["brightness"], 0.02)

    volume = np.load(HERE / f"{run}.npy")
    assert result.refractive_index.shape == volume.shape
    end = dataclasses.replace(result, refractive_index=volume)
    assert contrast_error(record.ROD, result) <= 1.02 * contrast_error(record.ROD, end)


def released_error(run):
    end = np.load(HERE / f"{run}.npy")
    return CYLINDER.error(dataclasses.replace(read_result(HERE / run), refractive_index=end))


@pytest.mark.parametrize("run", CONVERTED_RUNS)
def test_a_run_of_version_1_is_converted_and_ends_no_worse(run, command):
    before, result = resumed(run, command)
    assert result.summary["status"] in ("converged", "limit")
    assert result.summary["view_gradients"] > before.summary["view_gradients"]
    assert result.spacing_m == before.spacing_m
    assert CYLINDER.error(result) <= released_error(run)


@pytest.mark.parametrize("run", CONVERTED_RUNS)
def test_a_run_of_version_1_refuses_other_data_and_settings(run):
    stack = read_fields((HERE / run).with_name("fields.h5"))
    for data, options, cause in [
        (dataclasses.replace(stack, field=stack.field**1.1), {}, "checksum"),
        (dataclasses.replace(stack, wavelength_m=510e-9), {}, "wavelength|checksum"),
        (stack, {"shape": (24, 24)}, "the grid"),
        (stack, {"weight": 0.1}, "weight"),
    ]:
        with pytest.raises(InputError, match=f"cannot resume.*({cause})"):
            reconstruct(data, resume=HERE / run, progress=False, **options)


@pytest.mark.parametrize("name", ["32e0f7e/measured_late", "3eb6083/rotating"])
def test_a_program_that_states_no_optimizer_resumes_whatever_its_defaults_are(name, tmp_path):
    shutil.copytree(HERE / name, run := tmp_path / "run")
    options = {"max_iterations": 12, "progress": False, "resume": run, "output": run}
    result = reconstruct((HERE / name).with_name("fields.h5"), **options)
    if name in CONVERTED_RUNS:
        assert CYLINDER.error(result) <= released_error(name)
        return
    expected, before = np.load(HERE / f"{name}.npy"), read_result(run / "earlier/1")
    left = np.linalg.norm(before.refractive_index - expected)
    assert np.linalg.norm(result.refractive_index - expected) < 0.1 * left


@pytest.mark.parametrize(
    ("release", "case"), [(r, case) for r in RELEASES for case in saved_optimizers(r)]
)
def test_an_optimizers_state_goes_on(release, case):
    saved, name = copy.deepcopy(saved_optimizers(release)[case]), case.split("-")[0]
    optimizer, params, step = record.regression(name)
    for param, value in zip(params, saved["params"], strict=True):
        param.data.copy_(value)
    optimizer.load_state_dict(saved["state"])
    step(record.MORE_STEPS)
    if not name.startswith("bqnpm"):
        torch.testing.assert_close(optimizer.estimate(), saved["later"], rtol=0, atol=1e-6)
        return
    # The default may take other steps than it did, but no worse ones, and to the same end.
    now = torch.cat([p.flatten() for p in optimizer.estimate()])
    then = torch.cat([p.flatten() for p in saved["later"]])
    assert optimizer.uses_hessian == (name in record.WITH_HESSIAN)
    fresh = minimiser(name if name in record.WITH_HESSIAN else "bqnpm")
    step(60)
    torch.testing.assert_close(optimizer.estimate(), fresh, rtol=0, atol=1e-4)
    end = torch.cat([p.flatten() for p in fresh])
    assert (now - end).norm() < 2 * (then - end).norm()

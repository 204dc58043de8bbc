"""Programs written against a release keep working, and the files that it wrote keep opening."""

import json
import pkgutil
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from bqnpm_torch.data import read_fields
from bqnpm_torch.recon import read_result, reconstruct
from tests.released import record

RELEASE = Path(__file__).parent / "32e0f7e"
#: Defaults that have changed on purpose. Stating the old value still gives the old behaviour.
NEW_DEFAULTS = {"model.name", "view_axis", "data.view_axis", "sr1", "optimizer.sr1"}
NEW_DEFAULTS |= {"prox_max_iter", "optimizer.prox_max_iter"}


def recorded(name):
    return json.loads((RELEASE / name).read_text())


def test_every_name_is_at_its_path_and_takes_its_arguments():
    for name, arguments in recorded("interface.json").items():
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
            assert default in (now, "required") or argument in NEW_DEFAULTS, (name, argument)
        assert "required" not in defaults.values(), name


def test_every_config_key_is_kept_and_the_papers_settings_stand():
    for choice, old in recorded("configs.json").items():
        new = record.config_values(choice)
        changed = {key for key, value in old.items() if new[key] != value}
        is_papers = old["optimizer._target_"] != "bqnpm_torch.BQNPM"
        assert changed <= (set() if is_papers else NEW_DEFAULTS), choice


def test_the_fields_open_whole():
    stack = read_fields(RELEASE / "fields.h5")
    with h5py.File(RELEASE / "fields.h5") as file:
        assert len(file) == 8
        for name, stored in file.items():
            np.testing.assert_array_equal(getattr(stack, name), stored[()])


@pytest.mark.parametrize("name", record.RUNS)
def test_a_result_opens_whole(name):
    result = read_result(RELEASE / name)
    assert result.summary | {"version": 1} == recorded(f"{name}/summary.json")
    with h5py.File(RELEASE / name / "result.h5") as file:
        np.testing.assert_array_equal(result.refractive_index, file["refractive_index"])
        np.testing.assert_array_equal(result.misfit_per_view, file["misfit_per_view"])
        assert result.history == json.loads(file["history"][()])


@pytest.mark.parametrize("name", record.RUNS)
def test_an_interrupted_run_goes_on_to_where_the_release_would_have(name, command):
    shutil.copytree(RELEASE / name, "run")
    shutil.copy(RELEASE / "fields.h5", ".")
    assert command("resume=run") == 0
    before, result = read_result(RELEASE / name), read_result("run")
    expected = np.load(RELEASE / f"{name}.npy")
    left = np.linalg.norm(before.refractive_index - expected)
    share = 1e-2 if name == "paper" else 0.1
    assert np.linalg.norm(result.refractive_index - expected) < share * left
    assert result.history[0] == before.history[0]
    assert read_result("run/earlier/1").summary == before.summary


def test_a_program_that_states_no_optimizer_resumes_though_its_defaults_have_changed(tmp_path):
    shutil.copytree(RELEASE / "measured_late", run := tmp_path / "run")
    options = {"max_iterations": 12, "progress": False, "resume": run, "output": run}
    result = reconstruct(RELEASE / "fields.h5", **options)
    expected, before = np.load(RELEASE / "measured_late.npy"), read_result(run / "earlier/1")
    left = np.linalg.norm(before.refractive_index - expected)
    assert np.linalg.norm(result.refractive_index - expected) < 0.1 * left


@pytest.mark.parametrize("steps", record.SAVED_AFTER)
@pytest.mark.parametrize("name", record.OPTIMIZERS)
def test_an_optimizers_state_goes_on(name, steps):
    saved = torch.load(RELEASE / "optimizers.pt", weights_only=True)[f"{name}-{steps}"]
    optimizer, params, step = record.regression(record.OPTIMIZERS[name])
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
    fresh, _, fresh_step = record.regression(record.OPTIMIZERS["bqnpm"])
    step(150), fresh_step(170)
    torch.testing.assert_close(optimizer.estimate(), fresh.estimate(), rtol=0, atol=1e-4)
    end = torch.cat([p.flatten() for p in fresh.estimate()])
    assert (now - end).norm() < 2 * (then - end).norm()

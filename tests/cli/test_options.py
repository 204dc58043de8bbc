"""On every kind of data, an option does the same in the command as in Python, or is refused."""

import dataclasses
import functools
import inspect
from functools import partial

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from bqnpm_torch import BQNPM, InputError
from bqnpm_torch.cli._config import run_config
from bqnpm_torch.data import Simulation, read_fields, read_fresnel, write_fields
from bqnpm_torch.recon import (
    RunOptions,
    Settings,
    antenna_problem,
    measured_problem,
    read_result,
    reconstruct,
)
from tests.data.test_fresnel import rows
from tests.recon.kinds import images
from tests.released.record import config_values

pytestmark = pytest.mark.filterwarnings("ignore::bqnpm_torch.DataWarning")

IMAGES = "scanned", "rotating", "intensities"
KINDS = "simulated", "antennas", *IMAGES
SIMULATED = {"shape": [12, 12], "voxel_size_m": 80e-9, "n_views": 6, "image_size": 24}
#: What makes a run brief.
BRIEF = {"n_subsets": 1, "max_passes": 1, "monitor_every": 0, "progress": False}
PLAIN = {"model": "multislice", "max_passes": 2}
PLAIN |= {"calibrate": False, "refine_focus": False, "absorption": False}
OWN = {"simulated": {}, "antennas": {"voxels": 8}} | dict.fromkeys(IMAGES, PLAIN)
#: A value for each option that differs from the brief run's.
SHARED = {
    **{"model": "born", "loss": "phase", "prior": "l1", "weight": 0.03, "smoothing": 3.0},
    **{"holdout": [1], "dtype": torch.float64, "optimizer": partial(BQNPM, lr=0.5, tol=None)},
    **{"n_subsets": 2, "max_passes": 3, "max_iterations": 3},
    **{"monitor_every": 1, "diagnostics": True},
}
OF_DATA = {
    **{"shape": [16, 16], "voxel_size_m": 1e-7, "depth_m": 1.5e-6, "spacing_m": 4e-7},
    **{"refine_focus": True, "min_index": 1.332, "final_passes": 0.1, "calibrate": True},
    **{"absorption": True, "axis_offset_px": 0.05, "rotation_axis": "x", "angle_scale": 0.995},
    **{"z_range_m": [-6e-7, None], "reweight": True},
    **{"width_m": 0.1, "voxels": 10, "max_frequency_hz": 2e9},
}
OPTIONS = SHARED | OF_DATA
#: The loop applies these alike to all data, so the cheap kinds show their effect one by one.
OF_THE_LOOP = {"optimizer", "n_subsets", "max_passes", "max_iterations", "monitor_every"}
OF_THE_LOOP |= {"diagnostics"}
#: A resume compares the grid and the stage that these lead to, which spares a calibration.
IN_THE_STAGE = {"loss", "prior", "weight", "smoothing", "holdout", "dtype", "min_index"}
IN_THE_STAGE |= {"shape", "voxel_size_m", "depth_m", "angle_scale"}
#: These would hide or contradict another option, so they get a run of their own.
SECOND_RUN = {"model", "loss", "prior", "weight", "depth_m", "max_iterations"}
#: These say where a run goes and what it shows, and the loop treats all data alike in that.
ELSEWHERE = {"device", "output", "resume", "config", "checkpoint_seconds", "progress", "callback"}
#: These have tests of their own.
ELSEWHERE |= {"refractive_increment", "start"}
#: Options whose value asks for what is done anyway, as their documentation says.
ALREADY_SO = {
    "scanned": {"refine_focus"},
    "intensities": {"refine_focus", "reweight"},
}
SPELT = {
    "weight": "prior.weight=0.03",
    "dtype": "dtype=float64",
    "optimizer": "optimizer.lr=0.5",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for kind in IMAGES:
        stack = images(kind)
        if kind == "scanned":  # Something for the calibration to find.
            offsets = np.exp(0.009j * np.array([1, -1, 0, 1, -1, 0]))
            stack = dataclasses.replace(stack, field=stack.field * offsets[:, None])
        write_fields(folder / kind, stack)
    (folder / "antennas").write_text("".join(rows()))
    return folder


def in_python(kind, files, options):
    data = Simulation(**SIMULATED) if kind == "simulated" else files / kind
    data = read_fresnel(data) if kind == "antennas" else data
    return reconstruct(data, **BRIEF | OWN[kind] | options)


def group(name):
    return "data." if name in OF_DATA else "optimizer." if name == "n_subsets" else ""


def arguments(kind, files, options):
    if kind == "simulated":
        start = [f"data.{name}={value}" for name, value in SIMULATED.items()]
    else:
        start = [f"+experiment={'measured' if kind in IMAGES else 'fresnel'}"]
        start.append(f"data.path={files / kind}")
    return start + [
        SPELT.get(name, f"{group(name)}{name}={value}".replace("None", "null"))
        for name, value in (BRIEF | OWN[kind] | options).items()
    ]


def same(a, b):
    def rows(result):
        return [(sorted(row), row["iteration"]) for row in result.history]

    volumes = (
        np.array_equal(getattr(a, n), getattr(b, n)) for n in ("refractive_index", "extinction")
    )
    return all(volumes) and a.spacing_m == b.spacing_m and rows(a) == rows(b)


def test_no_option_is_left_out():
    names = {field.name for c in (Settings, RunOptions) for field in dataclasses.fields(c)}
    for pose in measured_problem, antenna_problem:
        names |= set(list(inspect.signature(pose).parameters)[2:])
    assert names == OPTIONS.keys() | ELSEWHERE
    keys = config_values("+experiment=measured") | config_values("+experiment=fresnel")
    assert {f"data.{name}" for name in OF_DATA | read_fields.__kwdefaults__} <= keys.keys()


@functools.cache
def accepted(kind, files):
    """Try each option alone in Python. Return those that change the run, and those refused."""
    folder, effective, refused = files / f"{kind}.run", set(), set()
    base = in_python(kind, files, {"output": folder})
    for name in OPTIONS.keys() - (OF_THE_LOOP if kind in IMAGES else set()):
        try:
            options = {name: OPTIONS[name], "resume": folder if name in IN_THE_STAGE else None}
            if not same(base, in_python(kind, files, options)):
                effective.add(name)
        except InputError as error:
            posed = str(error).startswith("cannot resume")
            assert posed or ("\n" not in str(error) and name in str(error)), name
            (effective if posed else refused).add(name)
    return effective | (OF_THE_LOOP if kind in IMAGES else set()), refused


@pytest.mark.parametrize("kind", KINDS)
def test_an_option_has_an_effect_or_is_refused_by_both(kind, files):
    effective, refused = accepted(kind, files)
    assert OPTIONS.keys() - effective - refused <= ALREADY_SO.get(kind, set())
    with initialize_config_module("bqnpm_torch.configs", version_base="1.3"):
        config = OmegaConf.to_container(compose("config", arguments(kind, files, {})), resolve=True)
    for name in refused - (SIMULATED.keys() if kind == "simulated" else set()):
        change = {name: OPTIONS[name]}
        change = {"data": config["data"] | change} if name in OF_DATA else change
        with pytest.raises(InputError, match=f"^.*{name}.*$"):
            run_config(config | change)


@pytest.mark.parametrize("second", [False, True], ids=["default_parts", "other_parts"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_command_and_python_give_one_result(kind, second, files, command):
    names = OPTIONS.keys() - accepted(kind, files)[1]
    options = {name: OPTIONS[name] for name in names if (name in SECOND_RUN) == second}
    assert command(*arguments(kind, files, options), "hydra.run.dir=run") == 0
    if kind in IMAGES:  # A resume refuses another problem, and spares the second calibration.
        ours = in_python(kind, files, options | {"resume": "run"})
        assert np.array_equal(read_result("run").refractive_index, ours.refractive_index)
    else:
        assert same(read_result("run"), in_python(kind, files, options))

"""A checkpoint goes on with its own problem, and with no other."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from bqnpm_torch import BQNPM, InputError, TotalVariation
from bqnpm_torch.recon import ModelSettings, RunOptions, simulated_problem, solve
from tests.recon.balls import Scene, quick
from tests.recon.kinds import images

STACK = Scene(pixels=24, radius=1.0, n_views=6).stack()
FIXED = {"weight": 1e-3, "max_iterations": 2, "refine_focus": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    quick(STACK, output=(path := tmp_path_factory.mktemp("run")), **FIXED)
    return path


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ({"rotation_rad": -STACK.rotation_rad}, {}, "geometry"),
        ({"rotation_rad": STACK.rotation_rad + 0.01 * np.eye(6)[2]}, {}, "geometry"),
        ({"medium_index": 1.34}, {}, "medium"),
        ({"na": 1.0}, {}, "na"),
        ({"field": 1 + (STACK.field - 1) * np.exp(0.05j)}, {}, "phase"),
        ({"mask": np.arange(24) > 0}, {}, "mask|checksum"),
        ({"focus_m": 0.9 * STACK.focus_m}, {}, "focus"),
        ({"phase_only": True}, {}, "checksum|loss|absorption"),
        ({}, {"min_index": 1.3}, "lower bound"),
        ({}, {"prior": partial(TotalVariation, isotropic=False)}, "isotropic"),
        ({}, {"prior": partial(TotalVariation, spacing=(2, 1))}, "spacing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_problem_is_refused(folder, data, options, cause):
    with pytest.raises(InputError, match=f"cannot resume.*({cause})"):
        quick(dataclasses.replace(STACK, **data), resume=folder, **FIXED | options)


def test_rounding_is_no_other_problem(folder):
    rounded = dataclasses.replace(STACK, field=STACK.field.astype(np.complex64))
    assert quick(rounded, resume=folder, **FIXED).summary["status"] == "limit"


@pytest.mark.parametrize(
    "tighter",
    [
        {"optimizer": partial(BQNPM, tol=1e-3)},
        {"optimizer": partial(BQNPM, tol=1e-2, prox_tol=1e-6, prox_max_iter=200)},
        {"model": ModelSettings(final_tol=1e-5)},
    ],
    ids=["tol", "prox_tol", "final_tol"],
)
def test_a_settled_run_goes_on_under_a_tighter_tolerance(small, tmp_path, tighter):
    options = {"optimizer": partial(BQNPM, tol=1e-2), "max_passes": 100}
    first = quick(small, output=tmp_path, **options)
    same, more = (quick(small, resume=tmp_path, **options | o) for o in ({}, tighter))
    assert first.converged and more.converged
    assert first.summary["iteration"] == same.summary["iteration"] < more.summary["iteration"]


def huber(delta):
    return lambda p, m: nn.functional.huber_loss(*map(torch.view_as_real, (p, m)), delta=delta)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda delta: nn.HuberLoss(delta=delta), "the loss's delta was 0.01, and is now 0.1"),
        (huber, "the loss"),
    ],
    ids=["module", "closure"],
)
def test_another_setting_of_a_users_loss_is_refused(small, tmp_path, loss, cause):
    quick(small, output=tmp_path, loss=loss(0.01), max_iterations=1)
    quick(small, resume=tmp_path, loss=loss(0.01), max_iterations=2)
    with pytest.raises(InputError, match=f"cannot resume: {cause}"):
        quick(small, resume=tmp_path, loss=loss(0.1), max_iterations=2)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("rotating", [{"absorption": True}]),
        ("intensities", [{"absorption": True}, {"absorption": False}, {"spacing_m": 4e-7}]),
        (
            "scanned",
            [{"absorption": False}, {"z_range_m": [-1e-6, None]}, {"reweight": False}],
        ),
    ],
)
def test_another_way_of_posing_is_refused_with_the_difference(tmp_path, kind, changes):
    quick(images(kind), output=tmp_path, max_iterations=1)
    for change in changes:
        ((name, value),) = change.items()
        with pytest.raises(InputError, match=f"cannot resume: {name} was .*, and is now") as error:
            quick(images(kind), resume=tmp_path, max_iterations=1, **change)
        assert repr(value) in str(error.value)
    with pytest.raises(InputError, match="cannot resume: the grid was"):
        quick(images(kind), resume=tmp_path, max_iterations=1, depth_m=3e-6)
    with pytest.raises(InputError, match="cannot resume: the precision was"):
        quick(images(kind), resume=tmp_path, max_iterations=1, dtype=torch.float64)


def test_a_users_private_notes_come_back_whatever_they_are_called(small, tmp_path):
    problem, seen = simulated_problem(small), []
    own = {name: torch.arange(3) for name in ("_state", "_show", "_plan", "_stated", "_posed")}

    def build(previous, notes):
        seen.append({name: notes[name].tolist() for name in own.keys() & notes.keys()})
        return dataclasses.replace(problem.stages[0](previous, notes), notes=own)

    for resume in None, tmp_path:
        options = RunOptions(output=tmp_path, resume=resume, max_iterations=1, progress=False)
        assert not own.keys() & solve(dataclasses.replace(problem, stages=[build]), options).summary
    assert seen == [{}, {name: [0, 1, 2] for name in own}]

"""From a released checkpoint to a state."""

import dataclasses
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._focus import flattest_focus
from bqnpm_torch.calibrate._leds import with_leds
from bqnpm_torch.calibrate._report import describe
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon._fingerprint import check_same, of_data
from bqnpm_torch.recon._led_revisions import moved
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._revision import revised
from bqnpm_torch.recon._schedule import Stages
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.problem import _Handover
from bqnpm_torch.recon.settings import ModelSettings
from bqnpm_torch.run._checkpoint import RunState

# What a first stage recorded of its own model and loss, which the later ones did not share.
_OF_RYTOV = "the model", "the loss"
# What a run on intensities recorded of its stage, and today's may have otherwise.
_DECIDED_ANEW = (
    *("the grid", "the last grid", "the na", "the model", "the lower bound", "n_subsets"),
    *("the prior's weight", "the prior's spacing", "the precision"),
    "the geometry (angles, illumination or antennas)",  # In voxels; the directions are compared.
)
_KEPT_OF_A_PLAN = "views", "calibration", "weight", "misfit", "excess", "model", "revisions"

Known = dict[str, Any]


@torch.no_grad()
def converted(stages: Stages, run: RunState) -> RunState:
    """Return a run that goes on in today's stages."""
    if run.begun_in > 3:
        return run
    notes = dict(run.notes)
    plan, saved = notes.pop("_plan", None), notes.pop("_state", None)  # Of versions 2 and 3.
    if plan or saved:
        notes |= _Handover(saved or _from_plan(stages, plan).saved()).notes()
    if run.begun_in > 1 and "_leds" not in notes:
        return dataclasses.replace(run, notes=notes)
    if run.x is None or run.optimizer is None or run.fingerprint is None:
        raise InputError("cannot resume: the checkpoint holds no volume")
    convert = _from_version_1 if run.begun_in == 1 else _from_leds
    state, known = convert(stages, run, run.x, dict(run.fingerprint))
    steps = run.optimizer["state"].get(0, {}).get("step", 0)
    return dataclasses.replace(
        run,
        begun_in=RunState.begun_in,
        stage=state.revisions,
        previous=None,
        notes=_Handover(state.saved()).notes(),
        fingerprint=known,
        accuracy=None,
        x=None,
        optimizer=None,
        stage_passes=0.0,
        earlier_iterations=run.earlier_iterations + steps,
    )


def _from_plan(stages: Stages, plan: dict[str, Any]) -> State:
    """Take what a run on fields of version 2 had decided. Its stage and its optimizer go on."""
    start = plan["start"].to(stages.recording.device)
    state = State(
        recording=stages.recording.from_version_2(plan["errors"], plan["bad_pixels"]),
        precision=plan["precision"].cpu().numpy(),
        level=Level(Grid(start.shape, plan["start_voxel_m"])),
        volume=start,
        model_error=plan["sweep_error"],
        **{name: plan[name] for name in _KEPT_OF_A_PLAN},
    )
    return state.on(Level(Grid(plan["box"], stages.cost.layout.grid.voxel_size_m)))


def _from_leds(stages: Stages, run: RunState, x: Tensor, known: Known) -> tuple[State, Known]:
    """Begin the nearest round anew, with the LEDs and the volume of a checkpoint of version 2."""
    first, rounds = stages.schedule.first(lambda _: None), stages.schedule.rounds
    beams, gain, dark, unfit = run.notes["_leds"]
    check_same({"the number of views": len(gain)}, {"the number of views": len(first.precision)})
    # Only the descriptions of its grids were kept: of this stage's voxels, and of the result.
    voxel_m, *aspect = map(float, re.findall(r"=([\d.e+-]+)", known["the grid"]))
    shape = stages.cost.layout.grid.shape
    if f" shape={shape}, period" not in known["the last grid"]:
        raise InputError("cannot resume: the grid has changed")
    lit = ~np.isin(first.recording.views, dark)
    state = first.but(
        recording=with_leds(first.recording, np.array(beams), np.array(gain)),
        views=np.setdiff1d(np.flatnonzero(lit), unfit).tolist(),
        precision=lit.astype(float),
    )
    if "_round" in run.notes:  # Otherwise it was one of the brief trials, which begin again.
        old = Level(Grid(x.shape, voxel_m, *aspect))
        nearness = {
            place: (abs(due.level.grid.voxel_size_m - voxel_m), abs(place - run.stage))
            for place, due in enumerate(rounds)
            if due.level and due.revisions and not due.rival
        }
        place = min(nearness, key=nearness.__getitem__)
        state = state.but(level=old, volume=x, revisions=place)
        state = moved(rounds[place].level or old, stages.cost, state)
    return state, {key: was for key, was in known.items() if key not in _DECIDED_ANEW}


def _from_version_1(stages: Stages, run: RunState, x: Tensor, known: Known) -> tuple[State, Known]:
    """Keep the volume, the weight and the focus of a run on fields, which had no calibration.

    The first of the four stages fitted Rytov's model, and the other three are today's schedule.
    """
    recording, cost = stages.recording, stages.cost
    grid, count, name = cost.layout.grid, len(recording.views), cost.settings.model.name
    stated = {"the grid": repr(grid), "the number of views": count}
    stated |= {"the stated focus": recording.stack.focus_m, "the precision": str(recording.dtype)}
    check_same({key: known.pop(key) for key in stated if key in known}, stated)

    refocuses = recording.microscope.rotates and "focus" in cost.scope.groups
    if "focus_m" in run.notes:
        recording = recording.focused(run.notes["focus_m"])
    elif refocuses:
        recording = recording.plus({"focus": flattest_focus(recording)})
    state = State(
        recording=recording,
        views=list(range(count)),
        precision=np.ones(count),
        calibration=describe(recording, {}, np.ones(count), {}),
        level=Level(grid),
        volume=x,
        excess=1.0,  # Nothing was calibrated, so every revision is still due.
        model="lippmann_schwinger" if name == "auto" else name,
    )
    misfit = cost.misfit(state)
    if run.stage:
        data = of_data(misfit.data)
    else:
        rytov = dataclasses.replace(cost.settings, model=ModelSettings(name="rytov"))
        data = of_data(dataclasses.replace(cost, settings=rytov).misfit(state).data)
        known = {key: was for key, was in known.items() if not key.startswith(_OF_RYTOV)}
    check_same({key: known.pop(key) for key in data if key in known}, data)
    known.pop("the focus", None)
    if known.get("the model") == "CoreScattering":
        known["the model"] = "LippmannSchwinger"

    if run.stage and refocuses:  # The notes hold only the focus that the stage began with.
        only = dataclasses.replace(cost, scope=dataclasses.replace(cost.scope, groups={"focus"}))
        state = state.but(recording=revised(only, state).recording)
    weight = (known.get("the prior's weight") or 0.0) / cost.weight(state.but(weight=1.0), misfit)
    return state.but(weight=weight, revisions=max(0, run.stage - 1)), known

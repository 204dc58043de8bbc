"""The verdict on a volume from measured images."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._noise import excess, noise_in
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import frame_numbers
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.calibrate._verdict import likeliest_cause
from bqnpm_torch.losses import Misfit
from bqnpm_torch.physics import Grid
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.physics.model import _predicts_logs
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._state import ROUGH, State
from bqnpm_torch.run._result import Comparison, Review

# A misfit is looked into if it exceeds the noise by this share of the data.
_SUSPECT = 0.025
# So are frames that had to be shifted by so many pixels rms.
_SUSPECT_PX = 2.0
# From this misfit on, noise can no longer be told from a failed fit.
_HOPELESS = 0.35
# The share of the sample's mass beyond the volume's faces that is worth a warning.
_CUT_OFF = 0.03
# So is an end slice with this share of the fullest one's mass.
_FULL_FACE = 0.3
# A view stands out if its misfit is so many times the usual one, and at least this.
_STRAY, _LEAST_STRAY = 3.0, 0.2
_SAMPLE_PIXELS = 1 << 12


class Fit(NamedTuple):
    """How a run ended.

    Attributes:
        x, misfits, status: What :attr:`Stage.review` is given.
        used: The fitted views.
        shown: The one with the typical misfit, and the one with the worst.
        level: Their misfit in all.
    """

    x: Tensor
    misfits: Tensor
    status: str
    used: np.ndarray
    shown: np.ndarray
    level: float


class Findings(NamedTuple):
    """What one kind of detector shows of a fit, with the images of the views that are shown."""

    warnings: list[str]
    measured: np.ndarray
    predicted: np.ndarray
    summary: dict[str, Any]


def review(
    state: State,
    scope: Scope,
    misfit: Misfit,
    findings: Callable[[Fit], Findings],
    x: Tensor,
    misfits: Tensor,
    status: str,
) -> Review:
    """Judge the last volume, given what its stage was built from and that stage's ``misfit``."""
    used = np.array([view for view in state.views if view not in scope.withheld])
    shown = used[misfits[used].argsort().cpu().numpy()][[len(used) // 2, -1]]
    empty = misfit._empty[used]
    level = float(((misfits[used] ** 2 * empty).nansum() / empty.sum()).sqrt())
    found = findings(Fit(x, misfits, status, used, shown, level))
    origin, numbers = state.recording.stack.origin, frame_numbers(state.recording)
    comparisons = [
        Comparison(f"{name}: view {numbers[shown[i]]}", found.measured[i], found.predicted[i])
        for i, name in enumerate(("typical", "worst"))
    ]
    summary = {"calibration": state.calibration} | found.summary
    if not state.recording.microscope.rotates:
        summary["z_range_m"] = list(state.z_range_m)
    said = [*(origin.warnings if origin else ()), *found.warnings]
    return Review(summary, said, comparisons, numbers.tolist())


def field_findings(
    cost: Cost, angle_scale: float, state: State, misfit: Misfit, fit: Fit
) -> Findings:
    """Take ``angle_scale`` as it is stated, to word the advice."""
    scope, grid = cost.scope, cost.layout.grid
    recording, (x, misfits, status, used, shown, level) = state.recording, fit
    spread = recording.only(used).spread(_SAMPLE_PIXELS // math.prod(recording.pixels))
    chosen = np.array([*shown, *used[spread]])
    measured, residual, valid = _images(
        few := recording.only(chosen).seen_from(state.level.centre_m), misfit, x
    )
    size = misfit.weights[chosen].sqrt().view(-1, *[1] * len(recording.pixels))
    camera = few.microscope.camera(misfit.acquisition.grid)
    noise = noise_in(residual * size, camera, measured + residual, valid)
    noise_level = noise / math.sqrt(2 * misfit._empty[chosen].sum())

    found, said = state.calibration, []
    if reasons := [*zip(found["left_out"], found["left_out_because"], strict=True)]:
        views = ", ".join(f"{number} ({why})" for number, why in reasons)
        said.append(f"left out view {views}, counting from 0; check those frames and their angles")
    if status != "interrupted":
        unexplained = excess(level, noise_level)
        if recording.microscope.rotates:
            said += _cut_off(state, x, grid)
        elif not state.guessed:  # A wrong background is a slab that fills all slices.
            said += too_deep(state, x, grid)
        if state.guessed:
            said.append(
                "the frames show no bare medium, so their background phase is a guess, and the "
                "index and the dry mass may be wrong; record wider frames, or set calibrate=false "
                "if the background was right"
            )
        said += _strays(recording, state, used, misfits)
        cause = None
        suspect = unexplained > _SUSPECT and (state.excess > _SUSPECT or status == "converged")
        # Shifts can stand in for a wrong geometry, if the sample is nearly round.
        moved_px = float(recording.only(used).microscope["shift"].std(0).max())
        if (suspect or moved_px > _SUSPECT_PX) and not state.cleared:
            known = dataclasses.replace(scope, absorbing=x.is_complex())
            cause = likeliest_cause(recording.only(used), known, angle_scale)
        poor = f"the misfit of {level:.1%} is more than the noise of {noise_level:.1%} explains"
        settled = status == "converged" or state.rough
        unfitted = scope.absorbing is False and not recording.stack.phase_only
        hint = "; if the sample absorbs, set absorption=true" * unfitted
        if cause:
            poor = poor if suspect else f"the frames had to be shifted by {moved_px:.1f} pixels rms"
            said.append(f"{poor}, and the volume is probably wrong; most likely {cause}{hint}")
        elif settled and unexplained > max(ROUGH, noise_level / 2):
            said.append(f"{poor}, and the volume may be wrong; {_other_causes(state, cost)}{hint}")
        elif settled and level > _HOPELESS:
            said.append(
                f"the volume leaves {level:.0%} of the data unexplained, so they are very noisy or "
                f"it is wrong; {_other_causes(state, cost)}{hint}"
            )

    logs, fields = _predicts_logs(misfit.model), (measured, measured + residual)
    images = [(f.exp() if logs else 1 + f).cpu().numpy() for f in fields]
    summary = {"focus_m": recording.microscope.focus_m, "noise": min(noise_level, level)}
    more: dict[str, Any] = {"models": list(dict.fromkeys(["rytov", state.model]))}
    if state.model_error is not None:
        more["multislice_error"] = state.model_error
    return Findings(said, images[0], images[1], summary | more)


def _images(few: Recording, misfit: Misfit, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the data, the residual and the mask. A rank's misfit holds only its own views."""
    images = few.logs()[0] if _predicts_logs(misfit.model) else few.fields() - 1
    measured = torch.as_tensor(images).to(x.device, x.dtype.to_complex())
    views = torch.as_tensor(few.views, device=x.device)
    predicted = misfit._predict(x, few.views.tolist())
    residual = misfit.residual(predicted, measured, views).to(measured)
    valid = None if few.valid is None else torch.as_tensor(few.valid, device=x.device)
    return measured, residual if valid is None else residual * valid, valid


def _strays(recording: Recording, state: State, used: np.ndarray, misfits: Tensor) -> list[str]:
    each = misfits[used].cpu().numpy() * np.sqrt(state.precision[used])
    if not (stray := each > max(_STRAY * np.median(each), _LEAST_STRAY)).any():
        return []
    numbers = ", ".join(map(str, frame_numbers(recording)[used[stray]]))
    return [
        f"view {numbers}, counting from 0, fits far worse than the others and may have spoiled the "
        "volume; see fit.png, and remove it or correct its angle"
    ]


def _cut_off(state: State, x: Tensor, grid: Grid) -> list[str]:
    mass, ratio = x.real.abs(), state.level.grid.voxel_size_m / grid.voxel_size_m
    shown = [min(n, round(m / ratio)) for n, m in zip(x.shape, grid.shape, strict=True)]
    inside = crop(mass, shown).sum()
    if not inside < (1 - _CUT_OFF) * mass.sum():
        return []
    shape = ",".join(
        str(max(round(n * ratio), m)) for n, m in zip(x.shape, grid.shape, strict=True)
    )
    return [
        "the sample is wider than the images, which makes its index less certain; record or crop "
        f"wider images. shape=[{shape}] shows the parts that are now cut off"
    ]


def too_deep(state: State, x: Tensor, grid: Grid) -> list[str]:
    """Name a sample that runs into a face of the volume, where no plane is known to bound it."""
    masses = x.real.abs().flatten(1).sum(1).tolist()
    ends = (0, -1), state.level.z_range_m, Level(grid).z_range_m, state.z_range_m
    for face, z, limit, plane in zip(*ends, strict=True):
        at_limit = abs(z - limit) < grid.voxel_size_m / 2
        if plane is None and at_limit and masses[face] > _FULL_FACE * max(masses):
            return [
                f"the sample reaches the {'last' if face else 'first'} slice, so what lies beyond "
                "it is put inside the volume; raise depth_m, or change focus_m"
            ]
    return []


def _other_causes(state: State, cost: Cost) -> str:
    if (origin := state.recording.stack.origin) and origin.damaged:
        return "first mend what was said of the frames"
    if "offsets" not in cost.scope.groups:
        return "try calibrate=true"
    if cost.settings.model.name in ("born", "rytov", "multislice"):
        return f"the sample may scatter too strongly for model={state.model}: try model=auto"
    return (
        "no usual mistake accounts for it. See fit.png, and check the wavelength, the pixel size, "
        "na, the order of the views, and that the volume holds the whole sample"
    )

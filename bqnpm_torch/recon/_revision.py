"""Revising a rough state by what the full model makes of a stage's volume."""

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._border import matched_background
from bqnpm_torch.calibrate._focus import refocus
from bqnpm_torch.calibrate._groups import OF_BACKGROUND
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._report import curves
from bqnpm_torch.calibrate._weight import in_pupil, shrinking_weight
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics.model import _predicts_logs
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._state import State

# The views by which focus and weight are judged.
_SAMPLE_VIEWS = 8
# Other light is taken if it leaves less than this share of the misfit.
_BETTER = 0.8


@torch.no_grad()
def revised(cost: Cost, state: State) -> State:
    """Return the state with a new weight, and another focus or background if they fit better."""
    scope, misfit, x = cost.scope, cost.misfit(state), state.volume
    if not isinstance(window := misfit.window, Window):  # A user's module that gives images.
        return state
    recording, fitted = state.recording, np.setdiff1d(state.views, scope.withheld)
    chosen = fitted[recording.only(fitted).spread(_SAMPLE_VIEWS)]
    predicted, views = misfit._predict(x, chosen.tolist()), torch.as_tensor(chosen, device=x.device)
    if "focus" in scope.groups and recording.microscope.rotates:
        recording = recording.plus({"focus": refocus(misfit, window, predicted, views)})
    left = in_pupil(window.camera, misfit._relative_residual(predicted, views), views)
    matches = "offsets" in scope.groups and not _predicts_logs(misfit.model)
    if matches and (share := _matched(recording, chosen, window, predicted)[1]) < _BETTER:
        used = np.array(state.views)
        recording, _ = _matched(recording, used, window, misfit._predict(x, state.views))
        found, left = state.calibration, left * share
        per_view = found["per_view"] | curves(recording.only(used))
        names = list(dict.fromkeys([*found["corrected"], *OF_BACKGROUND]))
        state = state.but(calibration=found | {"corrected": names, "per_view": per_view})
    weight = shrinking_weight(x, left)
    if not recording.microscope.rotates and state.level.period is not None:
        weight = state.weight * left / (state.misfit or left)
    return state.but(recording=recording, misfit=left, weight=weight)


def _matched(
    recording: Recording, places: np.ndarray, window: Window, data: Tensor
) -> tuple[Recording, float]:
    """Match the light of some views to the model's, and return the share of misfit that is left."""
    few, views = recording.only(places), torch.as_tensor(places, device=data.device)
    predicted, fields = 1 + window(data, views).cpu().numpy(), few.fields()
    predicted = predicted / np.abs(predicted) if few.stack.phase_only else predicted
    changes = {}
    for name, values in matched_background(fields, predicted, few.axes).items():
        changes[name] = np.zeros_like(recording.microscope[name])
        changes[name][places] = values
    matched = recording.plus(changes)
    after, before = (np.linalg.norm(f - predicted) for f in (matched.only(places).fields(), fields))
    return matched, float(after / (before or 1))

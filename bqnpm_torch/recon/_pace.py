"""How hard a stage on measured images works, and when it has done enough."""

import math
from typing import Any

import numpy as np

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.recon._state import State

# Noise leaves a measured volume far less certain than the optimizer's default tolerance. Seen from
# all sides, a pass leaves only a small part of its movement undone. A missing cone fills slowly.
_SLACK, _SLACK_ALL_ROUND = 10.0, 150.0
# Steps on the Hessian model per pass, where a gradient takes no solve; by the dimensions.
_STEPS, _STEPS_ALL_ROUND = 128, {2: 80, 3: 48}
# The widest gap between the directions of views from all sides.
_WIDEST_GAP_RAD = math.radians(30)
# Propagation in 2D is mostly Python's overhead, which the views of a subset share.
_SUBSETS_2D = 16
# Under the model's own metric each pass leaves about a third of the way, with few subsets or many.
_SLACK_SOLVED, _SUBSETS_SOLVED = 40.0, 5
#: The passes of a stage that only shows how the state should be revised.
BRIEF = 2
# If those stages leave this misfit, a long last one would only delay the warning.
_HOPELESS = 0.5
# Intensities show the broad phase only faintly, so it settles long after the rest.
_SLACK_INTENSITIES = 3.0
# Where the model cannot explain intensities, more passes than these would only fit its error.
_ROUGH_PASSES = 15
# The subsets of intensities, where a few views cost as much as many, or a step takes a solve.
_FEW_SUBSETS = 6
#: A solve's first pass only gathers the gradients, so in a brief stage more would just cost memory.
SUBSETS_IF_BRIEF = 2


def pace(state: State, lowest: float, passes: float | None, solves: bool | None) -> dict[str, Any]:
    """Return keywords of ``make_stage`` for a round, given the ``lowest`` potential allowed."""
    if state.recording.stack.intensity is None:
        hopeless = state.revisions and state.misfit > _HOPELESS
        return _of_fields(state, lowest) | {"max_passes": BRIEF if hopeless else passes}
    # The Hessian model pays near the end. Far from it, the many plain steps of a pass go further.
    if solves is None:
        # Without a bound at the medium, the solve's long steps let broad bands grow in 3D.
        drifts = lowest < 0 and state.volume.ndim == 3
        solves = not (state.rough or state.strong or drifts)
    choices: dict[str, Any] = {"slack": _SLACK_INTENSITIES, "solves": solves, "plain": not solves}
    choices["max_passes"] = min(passes or math.inf, _ROUGH_PASSES) if state.rough else passes
    if solves or state.volume.ndim == 2:
        choices |= {"most_subsets": _FEW_SUBSETS, "steps_per_pass": _FEW_SUBSETS}
    if solves and passes and passes <= BRIEF:
        choices["most_subsets"] = SUBSETS_IF_BRIEF
    return choices


def _of_fields(state: State, lowest: float) -> dict[str, Any]:
    if not state.recording.microscope.rotates:
        # The data hardly show a slice's offset. Without a bound at the medium, the solve's long
        # steps let the offsets drift, and the sample moves along z with them.
        if lowest < 0:
            return {"slack": _SLACK}
        # In 2D one more pass costs next to nothing.
        slack = _SLACK if state.rough or state.level.grid.ndim == 2 else _SLACK_SOLVED
        return {"slack": slack, "most_subsets": _SUBSETS_SOLVED, "solves": True}
    easy = _all_round(state.recording, state.views)
    easy = easy and not (state.rough or state.volume.is_complex())
    choices: dict[str, Any] = {"slack": _SLACK}
    if state.model in ("multislice", "rytov"):
        choices["slack"] = _SLACK_ALL_ROUND if easy else _SLACK
        choices["steps_per_pass"] = _STEPS_ALL_ROUND[state.volume.ndim] if easy else _STEPS
    if state.model == "multislice" and state.level.grid.ndim == 2:
        choices["most_subsets"] = _SUBSETS_2D
    return choices


def _all_round(recording: Recording, views: list[int]) -> bool:
    if (angles := recording.stack.rotation_rad) is None:
        return False
    lines = np.sort(angles[views] % math.pi)
    return bool(np.diff(lines, append=lines[0] + math.pi).max() <= _WIDEST_GAP_RAD)

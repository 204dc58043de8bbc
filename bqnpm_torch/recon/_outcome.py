"""From the end of a run to its result."""

from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.recon._earlier import handed_on
from bqnpm_torch.recon._mass import weigh
from bqnpm_torch.recon.problem import Stage, _Handover
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._result import Result, Review


@torch.no_grad()
def outcome(
    stage: Stage, state: RunState, x: Tensor, losses: Tensor, facts: dict[str, Any]
) -> tuple[Result, Review]:
    """Take the last stage, its last ``x``, every view's loss, and the loop's own ``facts``."""
    status, acquisition, empty = facts["status"], stage.misfit.acquisition, stage.misfit._empty
    summary = {"status": status} | state.history[-1] | state.work | facts
    summary |= {name: getattr(state, name) for name in ("optimizer_seconds", "monitor_seconds")}
    if stage.prior is not None:
        summary["weight"] = stage.prior.weight
    for name, views in ("misfit", stage._fitted), ("holdout_misfit", list(stage.withheld)):
        if views:
            summary[name] = float((losses[views].sum() / empty[views].sum()).sqrt())
    misfits = (losses / empty).sqrt()
    judged = stage.review is not None and status != "diverged"
    review = stage.review(x, misfits, status) if judged and stage.review else Review()
    summary |= {k: v for k, v in (state.notes | stage.notes).items() if not k.startswith("_")}
    summary |= review.summary
    numbers = tuple(review.view_numbers or range(len(misfits)))
    if stage.withheld:
        summary["holdout_views"] = [numbers[view] for view in stage.withheld]

    said = summary["warnings"] = [*review.warnings, *state.warnings]
    if status == "diverged":
        said.append("the run diverged; its steps are too long")
    if count := summary.get("unconverged_solves"):
        said.append(f"{count} Lippmann-Schwinger solves did not converge; raise model.max_iter")
    grid = stage.grid or acquisition.grid
    # A potential is per squared voxel, and the acquisition knows only its own voxels.
    scale = (acquisition.grid.voxel_size_m / grid.voxel_size_m) ** 2
    index = acquisition.refractive_index(stage.expand(x) * scale).cpu()
    result = Result(
        refractive_index=index.real.contiguous().numpy(),
        extinction=index.imag.contiguous().numpy() if index.is_complex() else None,
        voxel_size_m=grid.voxel_size_m,
        spacing_m=grid.spacing_m,
        medium_index=acquisition.medium_index,
        misfit_per_view=misfits.cpu().numpy(),
        view_numbers=numbers,
        summary=summary,
        history=state.history,
        _handed_on=handed_on(_Handover.of(state.notes).state),
    )
    summary |= weigh(result, facts["refractive_increment"])
    return result, review

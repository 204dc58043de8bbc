"""The start of a rotating sample, which has no missing cone to fill."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.recon._linear import LinearFit, LinearModel, Residual
from bqnpm_torch.recon._refit import refined_pupil
from bqnpm_torch.recon._start import Layout
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon._weight import STRENGTHS, weight_for

# Looks at the data in one fit, and the steps of ADMM after each.
_LOOKS, _STEPS = 3, 5
# Voxels times views that the multi-slice model is run on; beyond that, on so many views.
_CHEAP, _JUDGES = 3e7, 4
# Where the multi-slice model is dear, Rytov's serves if it is off by less than this share of the
# data, and by less than what neither explains.
_GOOD_ENOUGH = 0.02
# A correction that leaves more than this share of the residual is the last.
_SETTLED = 0.95


def start_rotating(
    state: State, scope: Scope, layout: Layout, show: Callable[[Tensor], None]
) -> State:
    """Return the linear volume, its weight and its misfit, and name Rytov's model if that serves.

    It is corrected for multiple scattering if that is cheap, and is otherwise judged by some views.
    """
    show(state.volume.real)
    fitted, x = np.setdiff1d(state.views, scope.withheld), state.volume
    recording = state.recording.only(fitted)
    whole = len(fitted) * x.numel() <= _CHEAP
    model = LinearModel(recording, state.level, state.precision[fitted], x.is_complex())
    few = recording.only(recording.spread(_JUDGES))
    precision = state.precision[few.views]
    judge = model if whole else LinearModel(few, state.level, precision, x.is_complex())
    left, strength = judge.residual(x), STRENGTHS[x.ndim]
    if scope.fits_pupil(recording) and recording.microscope["pupil"].any():
        data = model.predict(x).add_(left.change) if whole else model.logs()
        fit = LinearFit(model, scope.lowest_index, x.clone())
        weight = weight_for(model, left, strength)
        pupil = refined_pupil(model, fit, data, lambda data: _descend(fit, model, data, weight, 2))
        state, model, judge = state.behind(pupil), model.behind(pupil), judge.behind(pupil)
        left = judge.residual(fit.x)
    for _ in range(2 if whole else 1):
        data = model.predict(left.x).add_(left.change) if whole else model.logs()
        fit = LinearFit(model, scope.lowest_index, left.x.clone())
        x = _descend(fit, model, data, weight_for(model, left, strength))
        before, left = left, min(left, judge.residual(x), key=lambda each: each.noise)
        if left.noise > _SETTLED * before.noise:
            break
    linear = not whole and _rytov_error(judge, left) < min(_GOOD_ENOUGH, left.misfit)
    return state.but(
        volume=left.x,
        weight=weight_for(model, left, strength) / left.energy,
        misfit=left.misfit,
        excess=min(state.excess, left.excess),
        model="rytov" if linear else "",
        reweighted=layout.reweights,
    )


def _descend(
    fit: LinearFit, model: LinearModel, data: Tensor, weight: float, looks: int = _LOOKS
) -> Tensor:
    """The normal operator may be half the true one, so a step ends where the true loss says."""
    x, left = fit.x.clone(), data - model.predict(fit.x)
    for _ in range(looks):
        step = fit.run(model.adjoint(left).add_(model.normal(x)), weight, _STEPS) - x
        change = model.predict(step)
        assumed, true = float((step.conj() * model.normal(step)).real.sum()), model.energy(change)
        share = assumed / true if true > assumed else 1.0
        x.add_(step, alpha=share)
        left.sub_(change, alpha=share)
        fit.x = x.clone()
    return x


def _rytov_error(model: LinearModel, left: Residual) -> float:
    """Return how far its data lie from those of the multi-slice model, as a share of the data."""
    logs = model.logs()
    return math.sqrt(model.energy(logs - model.predict(left.x) - left.change) / model.energy(logs))

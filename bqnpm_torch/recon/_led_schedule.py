"""The schedule of intensities, which have no linear volume to start from."""

import functools
import math

import numpy as np
import torch
from torch import nn

from bqnpm_torch.calibrate._leds import first_look, first_precisions, from_edge
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import InputError
from bqnpm_torch.losses import FieldLoss, PhaseLoss
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._layout import levels
from bqnpm_torch.recon._led_review import back_projection, led_findings
from bqnpm_torch.recon._led_revisions import (
    calibrated,
    clear,
    moved,
    reweighted,
    sharper,
    sharper_still,
)
from bqnpm_torch.recon._led_solid import with_ball
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._pace import BRIEF, SUBSETS_IF_BRIEF
from bqnpm_torch.recon._schedule import Round, Schedule
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.run._memory import default_subsets

# The last stage's work, in voxels times view gradients, and its most passes. If it gets fewer than
# are ample, every stage is cut short.
_BUDGET, _MOST_PASSES, _AMPLE_PASSES = 3e8, 40, 8
# The passes of a stage that prepares another. If they are dear, it takes so many view gradients.
_PASSES, _TRIAL_VIEWS = 4, 48
# The sample is clear if it then leaves less than so many times the loss that absorption does.
_CLEAR = 2.0
# A first aberration must lower the cost to this share, as some pupil always sharpens a volume.
_ABERRATED = 0.93
# The last level's volumes that are alive at once, beyond what fields need and three per subset.
_VOLUMES = 42


def check_intensities(stack: FieldStack, settings: Settings) -> None:
    if stack.illumination is None:
        raise InputError(
            "a rotating sample cannot be reconstructed from intensities: under an axial beam they "
            "lack the phase; give fields or holograms"
        )
    if stack.na is None:
        raise InputError("intensities need the objective's aperture, which shapes them; set na")
    if type(loss := settings._make_loss("amplitude")) is FieldLoss or isinstance(loss, PhaseLoss):
        raise InputError("intensities have no phase to compare; use loss=amplitude, or unset it")
    if isinstance(getattr(settings.model, "source", None), nn.Module):
        raise InputError("for intensities the model must be a name, or made from an acquisition")


def led_schedule(stated: Recording, cost: Cost) -> Schedule:
    """Short stages on coarse voxels tell whether the sample absorbs, and calibrate the LEDs."""
    scope, settings, optics = cost.scope, cost.settings, stated.microscope.optics
    recording, lit, dim = first_look(stated, scope.withheld, bool(scope.groups))
    if not len(fitted := np.setdiff1d(np.flatnonzero(lit), scope.withheld)):
        raise InputError(f"no LED that is fitted lights the pupil of na={optics.na:g}; check both")
    ours = cost.layout.thick and settings.model.name in ("auto", "multislice")
    coarse, last = levels(optics, cost.layout.grid, cost.layout.z_range_m, ours)
    used, precision = recording.only(fitted), lit.astype(float)
    precision[fitted] = first_precisions(used) if scope.groups else 1.0
    dtype = settings.dtype if scope.absorbing is False else settings.dtype.to_complex()
    first = State(
        recording=recording,
        views=np.flatnonzero(lit).tolist(),
        precision=precision,
        calibration={},
        level=coarse,
        volume=torch.zeros(coarse.grid.shape, dtype=dtype, device=settings.device),
        z_range_m=cost.layout.z_range_m,
        model="multislice",
    )
    affordable = int(np.clip(_BUDGET / math.prod(last.grid.shape) / len(fitted), 1, _MOST_PASSES))
    # An absorbing sample casts shadows too, so a dear run asks for more evidence of a strong phase.
    seeks = not scope.absorbing and (affordable >= _AMPLE_PASSES or from_edge(used).mean() > 0.5)
    return Schedule(
        first=lambda _: with_ball(cost, first, dim) if seeks else first,
        rounds=_rounds(cost, len(fitted), affordable, coarse, last),
        findings=functools.partial(led_findings, cost, coarse),
        preview=functools.partial(back_projection, cost, first),
    )


def held_reals(last: Round, absorbing: bool | None, n_views: int) -> int:
    """Return the numbers that the last round holds, as its level has a margin and may absorb."""
    assert last.level is not None
    shape = *last.level.grid.shape, 1 if absorbing is False else 2
    brief = last.solves and (last.passes or math.inf) <= BRIEF
    subsets = SUBSETS_IF_BRIEF if brief else default_subsets(shape, n_views)
    return (_VOLUMES + 3 * subsets) * math.prod(shape)


def _rounds(cost: Cost, n_views: int, affordable: int, coarse: Level, fine: Level) -> list[Round]:
    to_coarse, to_fine = (functools.partial(moved, level) for level in (coarse, fine))
    early, late = (functools.partial(calibrated, early=when) for when in (True, False))
    ample = affordable >= _AMPLE_PASSES
    passes = _PASSES if ample else min(BRIEF, _TRIAL_VIEWS / n_views)
    rounds = [trial := Round(passes, level=coarse, solves=False)]
    if cost.scope.absorbing is None:
        rounds += [trial._replace(rival=clear, share=_CLEAR)]
    # A volume without a prior would mislead the calibration.
    rounds += [trial._replace(passes=math.ceil(passes), revisions=[to_coarse])]
    if not ample:
        rounds += [Round(BRIEF, [late, to_coarse], level=coarse, solves=True)]
        return [*rounds, Round(affordable, [to_fine, reweighted], level=fine, solves=True)]
    rounds += [trial._replace(revisions=[early, to_coarse])]
    if cost.scope.groups and fine.grid.ndim == 2:
        sharpened = trial._replace(passes=2 * passes, revisions=[to_coarse])
        rounds += [sharpened._replace(rival=sharper, share=_ABERRATED)]
        rounds += [sharpened._replace(rival=sharper_still)]
    rounds += [Round(passes, [early, to_fine], level=fine)] * 2
    return [*rounds, Round(affordable, [late, to_fine, reweighted], level=fine)]

"""The optimizer's stages on measured images, each built from the state that the last one left."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.losses import Misfit
from bqnpm_torch.prox import HessianSchatten, Prior, TotalVariation
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._pace import pace
from bqnpm_torch.recon._review import Findings, Fit, review
from bqnpm_torch.recon._stage import make_stage
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon._weight import linear_term
from bqnpm_torch.recon.problem import Stage, StageBuilder, _Handover
from bqnpm_torch.run._ranks import Ranks

_log = logging.getLogger(__name__)

# So many views judge between two volumes.
_JUDGES = 16

Revision = Callable[[Cost, State], State]


class Round(NamedTuple):
    """A stage of at most so many ``passes``, on the state as its ``revisions`` leave it.

    Attributes:
        rival: Gives the stage another start. The volume that it ends with is kept if its cost is
            below this ``share`` of that of the volume before.
        level: The stage's, if it is planned beforehand.
        if_rough: A state that is not rough gets the last round in place of this one.
        solves: Whether it steps under the Hessian model; ``None`` leaves that to :func:`pace`.
    """

    passes: float | None
    revisions: Sequence[Revision] = ()
    rival: Revision | None = None
    share: float = 1.0
    level: Level | None = None
    if_rough: bool = False
    solves: bool | None = None


class Schedule(NamedTuple):
    """All that a detector decides of a run.

    Attributes:
        first: Makes the first state, given what shows a volume meanwhile.
        preview: Returns a rough volume at once.
    """

    first: Callable[[Callable[[Tensor], None]], State]
    rounds: Sequence[Round]
    findings: Callable[[State, Misfit, Fit], Findings]
    preview: Callable[[], Tensor] | None


@dataclasses.dataclass(frozen=True)
class Stages:
    """Builds them for a ``recording`` as it is stated; the last has at most ``passes``."""

    recording: Recording
    cost: Cost
    schedule: Schedule
    passes: float | None

    def builders(self) -> list[StageBuilder]:
        return [functools.partial(self._build, n) for n in range(len(self.schedule.rounds))]

    @torch.no_grad()
    def _build(self, number: int, previous: Tensor | None, notes: dict[str, Any]) -> Stage:
        cost, rounds, given = self.cost, self.schedule.rounds, _Handover.of(notes)
        if given.state is None:
            state = self._from_leader(lambda: self.schedule.first(given.show or (lambda _: None)))
        else:
            state = State.restored(given.state, self.recording)
        due = rounds[number]
        if not (due.level or given.show):  # A user's own loop expects the result's grid.
            state = state.on(Level(cost.layout.grid))
        if state.revisions < number:
            ended = state if previous is None else state.but(volume=previous)
            state = self._from_leader(lambda: self._revised(number, ended))
        due = rounds[-1] if due.if_rough and not state.rough else due
        misfit, box, last = cost.misfit(state), cost.box(state), due is rounds[-1]
        choices = pace(state, cost.lowest(state), due.passes, due.solves)
        if last and self.passes:
            choices["max_passes"] = self.passes
        findings = functools.partial(self.schedule.findings, state, misfit)
        stage = make_stage(
            cost.settings,
            misfit,
            box.project(state.volume),
            cost.weight(state, misfit) * self._thickness(state),
            constraint=box,
            views=state.views,
            withheld=[view for view in cost.scope.withheld if view in state.views],
            expand=functools.partial(cost.expanded, state),
            grid=cost.layout.grid,
            ends_run=last,
            review=functools.partial(review, state, cost.scope, misfit, findings),
            stated={
                "the stated directions": self.recording.stack.illumination,
                "calibrate": "frames" in cost.scope.groups,
            },
            notes={
                "focus_m": state.recording.microscope.focus_m,
                **_Handover(state.saved()).notes(),
                **({"start": state.start} if state.start else {}),
            },
            **choices,
        )
        self._fit_prior(stage, state)
        return stage

    def _revised(self, number: int, state: State) -> State:
        """Return the state that a round starts from, given that which the one before ended with."""
        cost, before, due = self.cost, *self.schedule.rounds[number - 1 : number + 1]
        if state.held is not None:
            held = State.restored(state.held, self.recording)
            costs = cost(state, _JUDGES), cost(held, _JUDGES)
            _log.debug("Cost with and without the rival start: %.3g, %.3g", *costs)
            state = state.but(held=None) if costs[0] < before.share * costs[1] else held
        for revise in due.revisions:
            state = revise(cost, state)
        if due.rival is not None:
            state = due.rival(cost, state).but(held=state.saved())
        return state.but(revisions=number)

    def _thickness(self, state: State) -> float:
        """A stated weight is for differences per slice; if the result's are thick, per voxel."""
        return 1.0 if self.cost.layout.grid.aspect == 1 else state.level.grid.aspect

    def _fit_prior(self, stage: Stage, state: State) -> None:
        """Tell the prior how thick the slices are, and add its linear term."""
        prior, level, thickness = stage.prior, state.level, self._thickness(state)
        if not isinstance(prior, TotalVariation | HessianSchatten) or prior.spacing or prior.dims:
            return
        if thickness != 1 and isinstance(self.cost.settings.prior, Prior):  # It is used as it is.
            return
        prior.spacing = level.spacing and tuple(thickness * step for step in level.spacing)
        if isinstance(prior, TotalVariation) and (level.period or state.reweighted):
            terms = state.z_range_m, self.cost.lowest(state), state.reweighted
            stage.linear = linear_term(state.volume, level, prior.weight / thickness, *terms)

    def _from_leader(self, make: Callable[[], State]) -> State:
        return State.restored(Ranks().from_leader(lambda: make().saved()), self.recording)

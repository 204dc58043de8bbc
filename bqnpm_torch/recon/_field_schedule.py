"""The schedule of fields, whose linear volume leaves the optimizer little to do."""

import functools

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._pace import BRIEF
from bqnpm_torch.recon._pipeline import preview
from bqnpm_torch.recon._review import field_findings
from bqnpm_torch.recon._revision import revised
from bqnpm_torch.recon._schedule import Round, Schedule
from bqnpm_torch.recon._shared import shared
from bqnpm_torch.recon._warm import begin

_ROUNDS = (
    Round(BRIEF, if_rough=True),
    Round(BRIEF, [revised], if_rough=True),
    Round(None, [revised]),
)


def field_schedule(
    recording: Recording, cost: Cost, angle_scale: float, earlier: Earlier | None
) -> Schedule:
    posed = recording.but(share=shared), cost.scope, cost.settings, cost.layout
    return Schedule(
        first=functools.partial(begin, *posed, earlier=earlier),
        rounds=_ROUNDS,
        findings=functools.partial(field_findings, cost, angle_scale),
        preview=None if earlier else functools.partial(preview, recording, cost.scope),
    )

"""What a reconstruction minimises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from torch import Tensor

from bqnpm_torch.losses import Misfit
from bqnpm_torch.optim import Hessian
from bqnpm_torch.physics import Grid
from bqnpm_torch.prox import Box, Prior
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._result import Review

# It keeps our own notes apart from a user's.
_OURS = "_bqnpm_"


@dataclass(kw_only=True)
class Stage:
    """One minimisation of ``mean_l misfit_l(x) + prior(x)`` over ``constraint``.

    Attributes:
        start: The potential ``x`` to start from.
        truth: The true refractive index, if it is known. It is only ever reported against.
        max_passes: Ends a preparatory stage early.
        notes: Plain values for the summary, such as a refined focus. Later stages see them.
            Those named with a leading underscore stay out of the summary, may be tensors, and are
            handed back to this same stage when a run resumes.
        tighten: Called before each step of the last stage, with the passes that it has made.
        stated: Plain values that shaped the stage but do not show in it. A resume compares them.
        hessian: A model of the subsets' curvature, for :class:`~bqnpm_torch.BQNPM`.
        views: Those to fit; by default all. ``withheld`` ones are only predicted.
        expand: Puts ``x`` on the problem's grid, where the stage has another.
        slack: A factor on the default movement per pass at which the optimizer has converged.
        most_subsets: Caps their default number, where a few views cost as much as many.
        ends_run: Whether the stages after this one are needless.
        review: Judges the last volume, given it, each view's relative misfit, and the status.
        linear: ``c``, which broadcasts to ``x``, for a term ``⟨c, x⟩`` that belongs to the prior.
        grid: The one that ``expand`` leads to, if its voxels are not the stage's.
    """

    misfit: Misfit
    start: Tensor
    prior: Prior | None
    constraint: Box | None = field(default_factory=lambda: Box(0.0, None))
    truth: Tensor | None = None
    max_passes: float | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    tighten: Callable[[float], None] | None = None
    stated: dict[str, Any] = field(default_factory=dict)
    hessian: Hessian | None = None
    views: Sequence[int] | None = None
    withheld: Sequence[int] = ()
    expand: Callable[[Tensor], Tensor] = lambda x: x
    slack: float = 1.0
    most_subsets: int | None = None
    ends_run: bool = False
    review: Callable[[Tensor, Tensor, str], Review] | None = None
    linear: Tensor | None = None
    grid: Grid | None = None

    @property
    def _fitted(self) -> list[int]:
        views = range(len(self.misfit.weights)) if self.views is None else self.views
        return [view for view in views if view not in self.withheld]


#: Takes the potential that the stage before ended with (``None`` for the first) and the notes so
#: far. It must depend on nothing else, since a resumed run calls it again.
StageBuilder = Callable[[Tensor | None, dict[str, Any]], Stage]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Stages to solve in turn, each built when it is due, and enough to plan their memory.

    Attributes:
        grid: The largest grid of any stage.
        settings: The model, device and precision of the stages.
        data_bytes: Memory for the data and the detector.
        preview: Returns a rough index at once, to be shown before the first stage is built.
        version_1: Returns the problem as it was posed for checkpoints of version 1.
        convert: Brings the state of a checkpoint that an earlier release wrote up to date.
        stated: Plain values that decide the stages. A resume compares them before it builds any.
    """

    stages: Sequence[StageBuilder]
    grid: Grid
    n_views: int
    settings: Settings
    data_bytes: int = 0
    preview: Callable[[], Tensor] | None = None
    version_1: Callable[[], "Problem"] | None = None
    convert: Callable[[RunState], RunState] = lambda state: state
    stated: dict[str, Any] = field(default_factory=dict)
    #: Whether its slices are thicker than its voxels are wide, which saves memory.
    _thick: bool = False
    #: Entries for the summary that are known before any stage is built.
    _summary: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Handover:
    """All that passes between the loop and the stages of measured images.

    It travels in the notes, since a user's loop or wrapper hands nothing else on.

    Attributes:
        state: The saved ``State`` of the stage before; on a resume, that of this one.
        show: Shows a volume while the stage is being built. Only ``solve`` gives it, and only
            ``solve`` is known to call :attr:`Stage.expand`.
    """

    state: dict[str, Any] | None = None
    show: Callable[[Tensor], None] | None = None

    @classmethod
    def of(cls, notes: dict[str, Any]) -> Self:
        return cls(**{part.name: notes.get(_OURS + part.name) for part in fields(cls)})

    def notes(self) -> dict[str, Any]:
        return {_OURS + name: value for name, value in vars(self).items() if value is not None}

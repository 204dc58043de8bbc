"""What the optimizers share: groups, subsets, checks and saved state."""

import copy
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._blocks import Block, find_blocks, flatten, norm, real_size
from bqnpm_torch.optim._momentum import Momentum
from bqnpm_torch.optim._order import STRATEGIES, subset_at
from bqnpm_torch.optim._state import Stored
from bqnpm_torch.prox import Box, Prior

_STATE_VERSION = 1
# The longest edit of the parameters, in steps, that is not a new start.
_NUDGE = 1.01
_OBJECTS = ("prior", "constraint")
_PER_GROUP = ("lr", *_OBJECTS)

Rule = tuple[Callable[[Any], bool], str]
POSITIVE: Rule = (lambda v: 0 < v < math.inf, "a positive number")
NON_NEGATIVE: Rule = (lambda v: 0 <= v < math.inf, "zero or more")
COUNT: Rule = (lambda v: operator.index(v) >= 1, "a whole number from 1")

_Part = TypeVar("_Part", bound=Stored)


class ProximalOptimizer(Optimizer):
    """Minimises ``mean_s F_s(x) + prior(x)`` over a box, from one subset's gradient per step.

    All parameters form one real vector, so a subclass writes its algorithm once, in
    :meth:`_update`. As in ``torch.optim.LBFGS``, the state is kept under the first parameter.
    """

    _RULES: ClassVar[dict[str, Rule]] = {
        "lr": NON_NEGATIVE,
        "prior": (lambda v: v is None or isinstance(v, Prior), "a Prior or None"),
        "constraint": (lambda v: v is None or isinstance(v, Box), "a Box or None"),
        "n_subsets": COUNT,
        "alpha": (lambda v: v is None or 0 < v < math.inf, "a positive number or None"),
        "strategy": (STRATEGIES.__contains__, f"one of {STRATEGIES}"),
        "seed": (lambda v: isinstance(v, int), "a whole number"),
        "prox_tol": NON_NEGATIVE,
        "prox_max_iter": COUNT,
    }

    def __init__(self, params: ParamsT, **defaults: Any) -> None:
        super().__init__(params, {name: _plain(value) for name, value in defaults.items()})

    @property
    def n_subsets(self) -> int:
        return self._settings["n_subsets"]

    @property
    def subset(self) -> int:
        """The subset whose gradient the next step expects."""
        return self._subset_at(self._steps)

    @property
    def iteration(self) -> int:
        """The number of steps taken so far."""
        return self._steps

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, subset: int | None = None
    ) -> Any:
        """Take one step with the gradient of one ``F_s``, and return the closure's value.

        Args:
            closure: Computes the gradient, if that is not done yet. It is called once.
            subset: The ``s`` of this gradient, if it is not :attr:`subset`.

        Raises:
            FloatingPointError: The gradient is not finite. Nothing has been changed.
        """
        subset = self.subset if subset is None else operator.index(subset)
        if not 0 <= subset < self.n_subsets:
            raise InputError(f"subset must lie in 0 to {self.n_subsets - 1}, got {subset}")
        with torch.enable_grad():
            loss = None if closure is None else closure()

        blocks = find_blocks(self.param_groups)
        if not all(block.held for block in blocks):
            x, gradient = _gather(blocks)
            self._match_state(blocks, x)
            self._write(self._update(subset, x, gradient), blocks)
            self._state["stride"] = norm(self._state["written"] - x)
        self._state["step"] = self._steps + 1
        return loss

    @torch.no_grad()
    def estimate(self) -> list[Tensor]:
        """Return a copy of every parameter as the last prox left it.

        With momentum the parameters themselves run slightly ahead of this point, to where the
        next gradient is due. The two meet as the run converges.
        """
        blocks = find_blocks(self.param_groups)
        iterate, written = self._peek("iterate", None), self._peek("written", None)
        known = {}
        if iterate is not None and self._peek("layout", None) == self._layout(blocks):
            for block in blocks:
                # A parameter that the caller has set since is its own estimate.
                if torch.equal(block.of(written).to(block.param), block.param):
                    known[block.param] = block.of(iterate)
        return [known.get(p, p).to(p, copy=True) for p in self._parameters()]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may have its own ``lr``, ``prior`` and ``constraint``."""
        shared = self._settings if self.param_groups else {**self.defaults, **param_group}
        for name, (valid, expected) in self._RULES.items():
            inherited = self.defaults[name] if name in _PER_GROUP else shared[name]
            value = param_group[name] = _plain(param_group.get(name, inherited))
            try:
                accepted = valid(value)
            except TypeError:
                accepted = False
            if not accepted:
                raise InputError(f"{name} must be {expected}, got {value!r}")
            if name not in _PER_GROUP and value != inherited:
                raise InputError(f"{name} holds for all groups; only {_PER_GROUP} may differ")
        super().add_param_group(param_group)
        try:
            for param in param_group["params"]:
                _check_fit(param, param_group["prior"], param_group["constraint"])
        except InputError:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return a snapshot in tensors and plain values. Priors and constraints are left out."""
        saved = super().state_dict()
        groups = [{k: v for k, v in g.items() if k not in _OBJECTS} for g in saved["param_groups"]]
        header = {"optimizer": self._method(), "version": _STATE_VERSION}
        return copy.deepcopy({**saved, "param_groups": groups}) | header

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`, with this optimizer's priors and constraints."""
        if state_dict.get("version", _STATE_VERSION) > _STATE_VERSION:
            raise InputError("this state was saved by a newer release; upgrade bqnpm-torch")
        complete = self._RULES.keys() - _OBJECTS <= state_dict["param_groups"][0].keys()
        if not complete or state_dict.get("optimizer", self._method()) != self._method():
            raise InputError(f"this state was not saved by {self._method()}")
        sizes = [real_size(param) for param in self._parameters()]
        for state in state_dict["state"].values():
            layout = state.get("layout", sizes)
            if any(saved not in (0, size) for saved, size in zip(layout, sizes, strict=False)):
                raise InputError("this state was saved for parameters of other sizes")
        objects = [{name: group[name] for name in _OBJECTS} for group in self.param_groups]
        # The base class would cast every tensor to the parameter's dtype, and mangle strings.
        super().load_state_dict({**state_dict, "state": {}})
        for group, kept in zip(self.param_groups, objects, strict=True):
            group.update(kept)
        device = self._parameters()[0].device
        for state in state_dict["state"].values():
            self._state.update(_copied(state, device))

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the point at which the next gradient is due."""
        raise NotImplementedError

    def _start_at(self, x: Tensor) -> None:
        """Take ``x`` as a new start, and keep what is known of the curvature."""
        if "iterate" in self._state:
            self._part(Momentum).start_at(x)

    def _method(self) -> str:
        """Name the algorithm, which a subclass such as a trainer's wrapper does not change."""
        return next(c for c in type(self).__mro__ if ProximalOptimizer in c.__bases__).__name__

    def _subset_at(self, step: int) -> int:
        settings = self._settings
        if settings["alpha"] is None:  # Measuring it takes the first subset twice.
            step = max(step - 1, 0)
        return subset_at(step, self.n_subsets, settings["strategy"], settings["seed"])

    def _part(self, kind: type[_Part]) -> _Part:
        return kind(self._state, self._settings, find_blocks(self.param_groups))

    @property
    def _settings(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def _state(self) -> dict[str, Any]:
        return self.state[self._parameters()[0]]

    @property
    def _steps(self) -> int:
        return self._peek("step", 0)

    def _peek(self, name: str, default: Any) -> Any:
        """Read the state without creating it."""
        return self.state.get(self._parameters()[0], {}).get(name, default)

    def _parameters(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _layout(self, blocks: list[Block]) -> list[int]:
        sizes = {block.param: block.span.stop - block.span.start for block in blocks}
        return [sizes.get(param, 0) for param in self._parameters()]

    def _match_state(self, blocks: list[Block], x: Tensor) -> None:
        """Start afresh if parameters were frozen, thawed, added or converted; follow an edit."""
        state, layout, steps = self._state, self._layout(blocks), self._steps
        vector = state.get("written", x)
        if state.get("layout") != layout or (vector.dtype, vector.device) != (x.dtype, x.device):
            state.clear()
            state.update(step=steps, layout=layout)
        elif not torch.equal(vector, x):
            # A nudge, such as a projection after every step, must not cost the momentum.
            if norm(x - vector) <= _NUDGE * state["stride"]:
                self._part(Momentum).follow(x - vector)
            else:
                self._start_at(x)

    def _write(self, vector: Tensor, blocks: list[Block], *, held: bool = False) -> None:
        for block in blocks:
            if held or not block.held:
                block.param.copy_(block.of(vector))
        self._state["written"] = flatten([block.param for block in blocks])


def _gather(blocks: list[Block]) -> tuple[Tensor, Tensor]:
    """Return the parameters and their gradients as vectors, both finite."""
    params = [block.param for block in blocks]
    x = flatten(params)
    gradient = flatten(
        [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
    )
    for name, vector in (("gradient", gradient), ("value", x)):
        # A finite sum settles it at a fraction of the cost of testing every entry.
        if not vector.sum().isfinite() and not vector.isfinite().all():
            param = next(b.param for b in blocks if not vector[b.span].isfinite().all())
            raise FloatingPointError(
                f"the {name} of the parameter of shape {tuple(param.shape)} is not finite (NaN or "
                "infinite); the parameters and the optimizer's state are unchanged"
            )
    for block in blocks:
        if block.held:  # Its gradient would pass for the curvature of the others.
            gradient[block.span] = 0
    return x, gradient


def _check_fit(param: Tensor, prior: Prior | None, constraint: Box | None) -> None:
    """Fail now, and not half-way through a step, on a prior or box that does not fit."""
    if prior is not None:
        prior.bound(param.detach())
    if constraint is not None:
        constraint.project(param.detach())


def _plain(value: Any) -> Any:
    """Unwrap NumPy's and torch's scalars, so that a checkpoint loads with ``weights_only``."""
    return value.item() if getattr(value, "shape", None) in ((), (1,)) else value


def _copied(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item, device) for key, item in value.items()}
    return value.to(device, copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)

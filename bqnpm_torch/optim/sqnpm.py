"""The stochastic quasi-Newton proximal method with variance reduction."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._base import ProximalOptimizer
from bqnpm_torch.optim._checks import POSITIVE, Rule
from bqnpm_torch.optim._order import subset_at
from bqnpm_torch.optim._proximal import Metric
from bqnpm_torch.optim._sr1 import SIGNS, Secant, sr1
from bqnpm_torch.optim._state import Part
from bqnpm_torch.prox import Box, Prior


@dataclass(eq=False)
class _Snapshot:
    """Every subset's gradient at one point, and the SR1 metric from the last two such points."""

    point: Tensor | None = None
    gradients: Tensor | None = None
    full_gradient: Tensor | None = None
    tau: float | None = None
    factor: Tensor | None = None

    def complete(self, x: Tensor) -> Secant | None:
        """Take the gradients to be those at ``x``; return the changes since the last snapshot."""
        assert self.gradients is not None
        point, before = self.point, self.full_gradient
        self.point, self.full_gradient = x, self.gradients.mean(0)
        if point is None or before is None:
            return None
        return Secant.of(x - point, self.full_gradient - before)

    def metric(self, alpha: float) -> Metric:
        factors = None if self.factor is None else self.factor[None]
        return Metric(self.tau or alpha, factors, SIGNS["inverse"])


class SQNPM(ProximalOptimizer):
    """SVRG gradients under one SR1 metric for the whole loss (Wang, Wang and Yuan, 2019).

    A cycle asks for every subset at one snapshot, during which the parameters rest, and then
    makes ``S`` moves. The first uses the full gradient, so a cycle is ``2S − 1`` calls of
    :meth:`step`. The metric comes from the last two snapshots. The arguments mean what they do
    in :class:`BQNPM`, but the subsets must be given in the order of :attr:`subset`.
    """

    _RULES: ClassVar[dict[str, Rule]] = ProximalOptimizer._RULES | {"gamma": POSITIVE}
    _snapshot = Part(_Snapshot)

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        n_subsets: int = 1,
        prior: Prior | None = None,
        constraint: Box | None = None,
        alpha: float | None = None,
        strategy: Literal["spread", "I", "II"] = "II",
        gamma: float = 0.8,
        prox_tol: float = 1e-6,
        prox_max_iter: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            n_subsets=n_subsets,
            prior=prior,
            constraint=constraint,
            alpha=alpha,
            strategy=strategy,
            gamma=gamma,
            prox_tol=prox_tol,
            prox_max_iter=prox_max_iter,
            seed=seed,
        )

    @property
    def iteration(self) -> int:
        """The number of moves so far; the steps that only gather a snapshot do not count."""
        cycle, place = self._place(self._steps)
        return cycle * self.n_subsets + max(0, place - self.n_subsets + 1)

    def _place(self, step: int) -> tuple[int, int]:
        return divmod(step, 2 * self.n_subsets - 1)

    def _subset_at(self, step: int) -> int:
        (cycle, place), count = self._place(step), self.n_subsets
        if place < count:
            return place
        draw = count + cycle * (count - 1) + place - count
        return subset_at(draw, count, self._settings["strategy"], self._settings["seed"])

    def _place_in_order(self, step: int) -> int:
        return step

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        snapshot, place, last = self._snapshot, self._place(self._steps)[1], self.n_subsets - 1
        if place <= last and subset != place:
            raise InputError(f"SQNPM's snapshot needs subset {place} now, and was given {subset}")
        if place == 0 and snapshot.gradients is None:
            snapshot.gradients = gradient.new_zeros(self.n_subsets, len(gradient))
        if snapshot.gradients is None:
            return x
        if place <= last:
            snapshot.gradients[subset] = gradient
        if place == last and (secant := snapshot.complete(x)):
            if self._alpha is None:
                self._probe.observe(secant, snapshot.gradients.mean(0))
            if self._alpha is not None:
                gamma = self._settings["gamma"]
                snapshot.tau, snapshot.factor = sr1(secant, self._alpha, gamma, "inverse")
        if place < last or snapshot.full_gradient is None:
            return x
        gradient = gradient - snapshot.gradients[subset] + snapshot.full_gradient
        metric = None if self._alpha is None else snapshot.metric(self._alpha)
        return self._proximal_step(x, gradient, metric)

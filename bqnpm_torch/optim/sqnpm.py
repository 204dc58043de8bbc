"""The stochastic quasi-Newton proximal method with variance reduction."""

from typing import ClassVar, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.errors import InputError
from bqnpm_torch.optim._base import POSITIVE, ProximalOptimizer, Rule
from bqnpm_torch.optim._curvature import Probe
from bqnpm_torch.optim._order import subset_at
from bqnpm_torch.optim._proximal import Metric, ProximalStep
from bqnpm_torch.optim._sr1 import SIGNS, Secant, sr1
from bqnpm_torch.optim._state import Stored
from bqnpm_torch.prox import Box, Prior


class _Snapshot(Stored):
    """Every subset's gradient at one point, and the SR1 metric from the last two such points."""

    point: Tensor
    gradients: Tensor
    full_gradient: Tensor
    tau: float | None = None
    factor: Tensor | None = None

    def collect(self, subset: int, gradient: Tensor) -> None:
        if not hasattr(self, "gradients"):
            self.gradients = gradient.new_zeros(self.settings["n_subsets"], len(gradient))
        self.gradients[subset] = gradient

    def complete(self, x: Tensor, probe: Probe) -> None:
        full = self.gradients.mean(0)
        if hasattr(self, "point"):
            secant = Secant.of(x - self.point, full - self.full_gradient)
            if probe.alpha is None:
                probe.observe(secant, full)
            if probe.alpha is not None:
                self.tau, self.factor = sr1(secant, probe.alpha, self.settings["gamma"], "inverse")
        self.point, self.full_gradient = x, full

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

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        snapshot, probe = self._part(_Snapshot), self._part(Probe)
        place, last = self._place(self._steps)[1], self.n_subsets - 1
        if place <= last and subset != place:
            raise InputError(f"SQNPM's snapshot needs subset {place} now, and was given {subset}")
        if place == 0 or (place <= last and hasattr(snapshot, "gradients")):
            snapshot.collect(subset, gradient)
            if place == last:
                snapshot.complete(x, probe)
        if place < last or not hasattr(snapshot, "point"):
            return x
        gradient = gradient - snapshot.gradients[subset] + snapshot.full_gradient
        metric = probe.metric(x, gradient) if probe.alpha is None else snapshot.metric(probe.alpha)
        return self._part(ProximalStep)(x, gradient, metric)

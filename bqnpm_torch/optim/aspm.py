"""The accelerated stochastic proximal method."""

from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.optim._base import ProximalOptimizer
from bqnpm_torch.optim._curvature import Probe, SubsetMemory
from bqnpm_torch.optim._momentum import Momentum
from bqnpm_torch.optim._proximal import Metric, ProximalStep
from bqnpm_torch.prox import Box, Prior


class ASPM(ProximalOptimizer):
    """FISTA on one subset's gradient per step, with the fixed step ``lr / alpha``.

    The arguments mean what they do in :class:`BQNPM`. Nothing stops too long a step from
    diverging, and with several subsets a long run drifts away from the minimiser. The parameters
    hold the extrapolated point, kept inside the box; :meth:`estimate` gives the iterate.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        n_subsets: int = 1,
        prior: Prior | None = None,
        constraint: Box | None = None,
        alpha: float | None = None,
        strategy: Literal["spread", "I", "II"] = "I",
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
            prox_tol=prox_tol,
            prox_max_iter=prox_max_iter,
            seed=seed,
        )

    def _update(self, subset: int, x: Tensor, gradient: Tensor) -> Tensor:
        probe, prox = self._part(Probe), self._part(ProximalStep)
        if probe.alpha is None:
            probe.observe(self._part(SubsetMemory).visit(subset, x, gradient), gradient)
        if probe.alpha is None:
            return prox(x, gradient, probe.metric(x, gradient))
        return self._part(Momentum).extrapolate(prox(x, gradient, Metric(probe.alpha)))

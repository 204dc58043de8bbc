"""The accelerated stochastic proximal method."""

from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from bqnpm_torch.optim._base import ProximalOptimizer
from bqnpm_torch.optim._curvature import Visits
from bqnpm_torch.optim._proximal import Metric
from bqnpm_torch.optim._state import Part
from bqnpm_torch.prox import Box, Prior


class ASPM(ProximalOptimizer):
    """FISTA on one subset's gradient per step, with the fixed step ``lr / alpha``.

    The arguments mean what they do in :class:`BQNPM`. Nothing stops too long a step from
    diverging, and with several subsets a long run drifts away from the minimiser. The parameters
    hold the extrapolated point, kept inside the box; :meth:`estimate` gives the iterate.
    """

    _visits = Part(Visits)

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
        if self._alpha is None:
            self._probe.observe(self._visits.record(subset, x, gradient, self.n_subsets), gradient)
        if self._alpha is None:
            return self._proximal_step(x, gradient, None)
        iterate = self._proximal_step(x, gradient, Metric(self._alpha))
        return self._momentum.extrapolate(iterate, self._blocks)

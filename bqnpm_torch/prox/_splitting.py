"""The weighted prox under a metric that can be inverted, by splitting (ADMM)."""

from collections.abc import Callable

import torch
from torch import Tensor

from bqnpm_torch.prox._warm_prox import WarmProx

# Over-relaxation nearly halves the steps. From 2 on they would not converge.
_RELAXATION = 1.8


def split_steps(
    solve: Callable[[Tensor], Tensor],
    shift: float,
    right: Tensor,
    prox: WarmProx,
    x: Tensor,
    pull: Tensor,
    steps: int,
    dual_steps: int,
    ridge: tuple[float, Tensor] | None = None,
    certify: bool = False,
) -> tuple[Tensor, Tensor]:
    """Go towards the minimiser of ``½⟨x, Hx⟩ − ⟨right, x⟩ + prior(x)`` over a box.

    Each step solves with ``H`` and then takes the plain prox, so neither has to know the other.
    All vectors are real and flat.

    Args:
        solve: Applies ``(H + shift · I)⁻¹``, into a new vector.
        shift: Any positive number will do. The mean of the diagonal of ``H`` is a good one.
        prox: The prox of the prior and the box, under ``shift`` plus the ridge's curvature.
        x, pull: Where the last call ended. ``pull`` is the prior's and the box's subgradient over
            ``shift``, and may start at zero.
        dual_steps: Of each prox.
        ridge: ``(r, c)`` adds ``½ r ‖x − c‖²``.
        certify: Have the last prox keep its certificate.

    Returns:
        The new ``x`` and ``pull``.
    """
    for step in range(steps):
        torch.sub(x, pull, out=prox.vector)
        free = solve(torch.add(right, prox.vector, alpha=shift, out=prox.vector))
        point = torch.lerp(x, free, _RELAXATION, out=prox.vector if ridge is None else free).add_(
            pull
        )
        if ridge is not None:
            torch.lerp(point, ridge[1], ridge[0] / (ridge[0] + shift), out=prox.vector)
        x = prox.advance(dual_steps, certify and step == steps - 1)
        pull = torch.sub(point, x, out=free)
    return x, pull

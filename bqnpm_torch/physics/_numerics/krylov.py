"""BiCGSTAB for a batch of right-hand sides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch._device import is_accelerator
from bqnpm_torch.physics._numerics.tensors import norms, per_view

# Off the CPU, the half iterations from one read of the residuals to the next. Even an easy solve
# takes about the first; the second bounds the work that is spent on systems already solved.
_SHORTEST_WAIT, _LONGEST_WAIT = 4, 12


class KrylovResult(NamedTuple):
    """The solutions, whether each met its threshold, and the single-system products spent."""

    x: Tensor
    converged: Tensor
    products: int


def bicgstab(
    operator: Callable[[Tensor], Tensor],
    rhs: Tensor,
    threshold: Tensor,
    max_iter: int,
    coupled: Tensor | None = None,
) -> KrylovResult:
    """Solve ``A x = b`` from zero until ``‖b − A x‖ ≤ threshold``, for each ``b`` of a batch.

    A system leaves the batch as soon as it is solved, also half-way through an iteration, so
    its solution does not depend on its neighbours. Off the CPU, where a read stalls the device,
    it stands still until the next read, which is timed for when all should be solved.

    Args:
        operator: ``A``, the same for every system; maps a batch to a new tensor.
        rhs: Complex, ``(batch, ...)``.
        threshold: One absolute residual norm per system.
        max_iter: The most iterations, of two products each.
        coupled: Ones and zeros; ``A`` acts as the identity on a vector that is zero at the ones.
            The iteration then heeds the ones alone, and the other entries come out exact for free.
    """

    def heeded(vectors: Tensor) -> Tensor:
        return vectors if coupled is None else vectors * coupled

    # Unit right-hand sides keep the inner products clear of underflow.
    scale = norms(rhs)
    scale = torch.where(scale > 0, scale, 1)
    threshold = threshold / scale
    r = rhs * per_view(1 / scale, rhs)
    solution = torch.empty_like(r)
    converged = torch.zeros_like(scale, dtype=torch.bool)
    index = torch.arange(len(r), device=r.device)
    x, shadow, p = torch.zeros_like(r), heeded(r).clone(), r.clone()
    rho = _dot(shadow, r)
    v, alpha, omega = p, rho, rho
    products, last, sparing = 0, 2 * max_iter, is_accelerator(r.device)
    due = min(_SHORTEST_WAIT, last) if sparing else 0

    for half_step in range(last + 1):
        residual = norms(heeded(r))
        # A NaN compares false both ways: it leaves the batch, and is not converged.
        going = residual > threshold
        if half_step >= due:
            pairs = torch.stack([residual, threshold.to(residual)], 1).tolist()
            left = [i for i, (now, goal) in enumerate(pairs) if now > goal] * (half_step < last)
            if len(left) < len(index):
                solution[index] = x if coupled is None else (x + r).sub_(heeded(r))
                converged[index] = residual <= threshold
                if not left:
                    break
                kept = index.new_tensor(left)
                x, r, shadow, p, v, rho, alpha, omega, threshold, index, going = (
                    t[kept]
                    for t in (x, r, shadow, p, v, rho, alpha, omega, threshold, index, going)
                )
            if sparing:
                due = min(half_step + max(_wait(half_step, *pairs[i]) for i in left), last)
        products += len(index)
        moving = per_view(going, r) if sparing else None
        if half_step % 2 == 0:
            if half_step > 0:
                previous, rho = rho, _dot(shadow, r)
                beta = _ratio(rho * alpha, previous * omega, moving)
                p = torch.addcmul(r, beta, p.addcmul_(omega, v, value=-1))
            v = operator(p)
            alpha = _ratio(rho, _dot(shadow, v), moving)
            x.addcmul_(alpha, p)
            r.addcmul_(alpha, v, value=-1)
        else:
            t = operator(r)
            seen = heeded(t)
            omega = _ratio(_dot(seen, r), _dot(seen, t), moving)
            x.addcmul_(omega, r)
            r.addcmul_(omega, t, value=-1)
    return KrylovResult(solution.mul_(per_view(scale, solution)), converged, products)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if len(a) == 1:  # Large fields come one at a time, and vdot needs no temporary.
        return per_view(torch.vdot(a.flatten(), b.flatten()), a)
    return per_view(torch.linalg.vecdot(a.flatten(1), b.flatten(1)), a)


def _ratio(a: Tensor, b: Tensor, moving: Tensor | None) -> Tensor:
    """Return ``a / b``, or zero at a breakdown, which restarts the search direction."""
    return torch.where(b == 0 if moving is None else (b == 0) | ~moving, 0, a / b)


def _wait(half_steps: int, residual: float, goal: float) -> int:
    """Return the half iterations to ``goal``, at the rate at which the residual fell from one."""
    if not 0 < goal < residual < 1:
        return _LONGEST_WAIT
    needed = math.ceil(half_steps * math.log(goal / residual) / math.log(residual))
    return min(max(needed, _SHORTEST_WAIT), _LONGEST_WAIT)

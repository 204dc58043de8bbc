"""Small problems with known answers, and the loop that every test runs."""

import copy
import dataclasses

import numpy as np
import torch
from scipy.optimize import lsq_linear

from bqnpm_torch import ASPM, BQNPM, SQNPM, Box, TotalVariation

METHODS = {"default": BQNPM, "paper": BQNPM.paper, "aspm": ASPM, "sqnpm": SQNPM}


class Regression:
    """Least squares on a staircase, with total variation and ``x ≥ 0`` where ``weight > 0``."""

    def __init__(self, subsets=4, *, rows=48, size=8, noise=0.3, weight=0.05, seed=0):
        generator = torch.Generator().manual_seed(seed)
        self.matrix = torch.randn(rows, size, dtype=torch.float64, generator=generator)
        self.truth = torch.tensor([-0.3, 1.0, 2.0, 0.5]).double().repeat_interleave(size // 4)
        self.data = self.matrix @ self.truth
        self.data += noise * torch.randn(rows, dtype=torch.float64, generator=generator)
        if isinstance(subsets, int):
            subsets = [range(s, rows, subsets) for s in range(subsets)]
        self.subsets = [list(subset) for subset in subsets]
        self.weight = weight
        self.options = {"n_subsets": len(subsets)}
        if weight:
            self.options |= {"prior": TotalVariation(weight), "constraint": Box(0.0, None)}

    def start(self, dtype=torch.float64, value=0.0):
        return torch.full(self.truth.shape, value, dtype=dtype, requires_grad=True)

    def loss(self, x, subset):
        rows = self.subsets[subset]
        return (self.matrix[rows].to(x) @ x - self.data[rows].to(x)).square().mean() / 2

    def cost(self, x):
        x = x.detach().double()
        losses = [self.loss(x, s) for s in range(len(self.subsets))]
        return float(sum(losses) / len(losses) + self.weight * x.diff().abs().sum())

    def solution(self):
        parts = [(self.matrix[rows], self.data[rows]) for rows in self.subsets]
        hessian = sum(a.T @ a / len(a) for a, _ in parts) / len(parts)
        free = torch.linalg.solve(hessian, sum(a.T @ y / len(a) for a, y in parts) / len(parts))
        return dense_prox(free, hessian, self.weight) if self.weight else free


def dense_prox(v, metric, weight):
    """Minimise ``½‖x − v‖²_B + weight · TV(x)`` over ``x ≥ 0``, by active sets on the dual."""
    v, metric, n = v.numpy(), metric.numpy(), len(v)
    pulls = np.hstack([np.diff(np.eye(n), axis=0).T, -np.eye(n)])
    root = np.linalg.cholesky(metric)
    bounds = np.r_[[-weight] * (n - 1), [0] * n], np.r_[[weight] * (n - 1), [np.inf] * n]
    dual = lsq_linear(np.linalg.solve(root, pulls), root.T @ v, bounds, "bvls", tol=1e-14).x
    return torch.from_numpy(v - np.linalg.solve(metric, pulls @ dual))


def run(optimizer, loss, steps):
    """Take ``steps`` steps on ``loss(subset)``."""
    for _ in range(steps):
        optimizer.zero_grad()
        loss(optimizer.subset).backward()
        optimizer.step()
    return optimizer


def solve(problem, steps, method=BQNPM, x=None, **options):
    """Run ``method`` on a :class:`Regression`, and return the parameter and the optimizer."""
    x = problem.start() if x is None else x
    optimizer = method([x], **(problem.options | options))
    return x, run(optimizer, lambda s: problem.loss(x, s), steps)


def error(x, expected):
    return float((x.detach() - expected).norm() / expected.norm())


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    value = vars(value) if dataclasses.is_dataclass(value) else value
    if isinstance(value, dict):
        value = list(value.values())
    return [t for item in value for t in tensors_in(item)] if isinstance(value, list) else []


def snapshot(optimizer):
    """Return the parameters and the state, to be compared by :func:`same`."""
    params = [p.detach().clone() for group in optimizer.param_groups for p in group["params"]]
    return {"params": params, "state": copy.deepcopy(optimizer.state_dict())}


def same(a, b):
    if isinstance(a, torch.Tensor):
        return a.dtype == b.dtype and torch.equal(a, b)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list):
        return len(a) == len(b) and all(map(same, a, b))
    return a == b

"""The paper's methods, iterate by iterate, against plain versions with dense matrices."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bqnpm_torch import ASPM, BQNPM, SQNPM
from bqnpm_torch.optim._sr1 import SIGNS, Secant, sr1
from tests.optim.problems import Regression, dense_prox

EXACT = {"prox_tol": 1e-15, "prox_max_iter": 2000}
ALPHA = 6.0
EYE = torch.eye(8, dtype=torch.float64)


class Wavy(Regression):
    """Not convex, so that some secant pairs have negative curvature."""

    def loss(self, x, subset):
        return super().loss(x, subset) + 0.6 * torch.cos(3 * x + subset).sum()


def gradient(problem, x, subset):
    return torch.func.grad(problem.loss)(x, subset)


def dense_sr1(s, m, alpha, gamma, form):
    eye = torch.eye(len(s), dtype=s.dtype)
    if s @ m <= 0:
        return alpha * eye
    if form == "inverse":
        h = gamma * (s @ m) / (m @ m)
        r = s - h * m
        if r @ m <= 1e-8 * r.norm() * m.norm():
            return eye / h
        return torch.linalg.inv(h * eye + torch.outer(r, r) / (r @ m))
    tau = (m @ m) / (gamma * (s @ m))
    r = m - tau * s
    if r @ s <= 1e-8 * r.norm() * s.norm():
        return tau * eye
    return tau * eye + torch.outer(r, r) / (r @ s)


def dense_bqnpm(problem, x, order, lr, gamma, form):
    """Algorithm 1 of the paper, with its sums over the subsets."""
    count, last = len(problem.subsets), {}
    metrics = [ALPHA * EYE] * count
    for k, subset in enumerate(order):
        g = gradient(problem, x, subset)
        if k >= count:
            s, m = x - last[subset][0], g - last[subset][1]
            metrics[subset] = dense_sr1(s, m, ALPHA, gamma, form)
        last[subset] = x, g
        if k < count:
            x = dense_prox(x - lr * g / ALPHA, metrics[subset], lr * problem.weight)
        else:
            total = sum(metrics)
            v = torch.linalg.solve(total, sum(b @ x - lr * g for b in metrics))
            x = dense_prox(v, total, lr * count * problem.weight)
        yield x


def dense_aspm(problem, x, order, lr):
    ahead, t = x, 1.0
    for subset in order:
        v = ahead - lr / ALPHA * gradient(problem, ahead, subset)
        previous, x = x, dense_prox(v, EYE, lr / ALPHA * problem.weight)
        previous_t, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead = (x + (previous_t - 1) / t * (x - previous)).clamp(min=0)
        yield x


def dense_sqnpm(problem, x, order, lr):
    """SVRG with ``S`` moves per snapshot. ``order`` holds the subset of each move."""
    count, metric, last = len(problem.subsets), ALPHA * EYE, None
    for k, subset in enumerate(order):
        if k % count == 0:
            full = sum(gradient(problem, x, s) for s in range(count)) / count
            if last is not None:
                metric = dense_sr1(x - last[0], full - last[1], ALPHA, 0.8, "inverse")
            last = x, full
        g = gradient(problem, x, subset) - gradient(problem, last[0], subset) + full
        x = dense_prox(x - lr * torch.linalg.solve(metric, g), metric, lr * problem.weight)
        yield x


def trace(method, problem, iterations, **options):
    """Return the start, and the subset and the iterate of each move."""
    x = problem.start(value=0.5)
    start, order, iterates = x.detach().clone(), [], []
    optimizer = method([x], alpha=ALPHA, **problem.options, **EXACT, **options)
    while optimizer.iteration < iterations:
        subset = optimizer.subset
        x.grad = gradient(problem, x.detach(), subset)
        optimizer.step()
        if optimizer.iteration > len(order):
            order.append(subset)
            iterates.append(optimizer.estimate()[0])
    return start, order, torch.stack(iterates)


def assert_same_path(iterates, dense):
    torch.testing.assert_close(iterates, torch.stack(list(dense)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", [Regression, Wavy])
@pytest.mark.parametrize(("form", "gamma"), [("inverse", 0.8), ("printed", 0.8), ("printed", 1.6)])
@pytest.mark.parametrize(
    ("n_subsets", "strategy", "lr"),
    [(4, "I", 1.0), (3, "II", 0.7), (1, "I", 0.9)],
    ids=["I", "II", "full-batch"],
)
def test_bqnpm(kind, form, gamma, n_subsets, strategy, lr):
    problem = kind(n_subsets)
    options = {"lr": lr, "gamma": gamma, "sr1": form, "strategy": strategy}
    start, order, iterates = trace(BQNPM.paper, problem, 4 + 2 * n_subsets, **options)
    assert_same_path(iterates, dense_bqnpm(problem, start, order, lr, gamma, form))


@pytest.mark.parametrize("n_subsets", [1, 4])
def test_aspm(n_subsets):
    problem = Regression(n_subsets)
    start, order, iterates = trace(ASPM, problem, 20, lr=0.8)
    assert order == [k % n_subsets for k in range(20)]
    assert (iterates == 0).any()
    assert_same_path(iterates, dense_aspm(problem, start, order, 0.8))


@pytest.mark.parametrize("kind", [Regression, Wavy])
@pytest.mark.parametrize("n_subsets", [1, 4])
def test_sqnpm(kind, n_subsets):
    problem = kind(n_subsets)
    start, order, iterates = trace(SQNPM, problem, 4 + 2 * n_subsets, lr=0.6)
    assert_same_path(iterates, dense_sqnpm(problem, start, order, 0.6))


def test_strategy_one_cycles_and_two_draws_uniformly_after_one_pass():
    def order(**options):
        optimizer = BQNPM.paper([torch.zeros(1)], n_subsets=4, alpha=1.0, **options)
        return [(optimizer.subset, optimizer.step())[0] for _ in range(804)]

    assert order() == [0, 1, 2, 3] * 201
    drawn = order(strategy="II")
    assert drawn[:4] == [0, 1, 2, 3]
    assert all(160 < drawn[4:].count(subset) < 240 for subset in range(4))
    assert drawn == order(strategy="II") != order(strategy="II", seed=1)


def estimate(s, m, gamma=0.8, form="inverse", alpha=ALPHA):
    tau, u = sr1(Secant.of(s, m), alpha, gamma, form)
    metric = tau * torch.eye(len(s), dtype=torch.float64)
    return metric if u is None else metric + SIGNS[form] * torch.outer(u.double(), u.double())


@given(st.integers(0, 1000), st.floats(0.05, 0.99))
def test_only_the_inverse_form_meets_the_secant_equation(seed, gamma):
    s, root = (
        torch.randn(9, 8, generator=torch.Generator().manual_seed(seed)).double().split([1, 8])
    )
    s, m = s[0], root.T @ root @ s[0]
    torch.testing.assert_close(estimate(s, m, gamma) @ s, m)
    assert sr1(Secant.of(s, m), ALPHA, gamma, "printed")[1] is None


@pytest.mark.parametrize("form", SIGNS)
@pytest.mark.parametrize(
    "change", [-EYE[0], EYE[1], 0 * EYE[0], 1e-14 * EYE[0]], ids=["concave", "skew", "zero", "flat"]
)
def test_without_curvature_the_metric_is_alpha(form, change):
    assert torch.equal(estimate(EYE[0], change, form=form), ALPHA * EYE)


@pytest.mark.parametrize("form", SIGNS)
def test_tau_is_capped(form):
    assert estimate(EYE[0], 1e-20 * EYE[0] + EYE[1], form=form).max() == 1e12 * ALPHA


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gamma", [0.1, 0.8, 1.0, 1.6])
@pytest.mark.parametrize("form", SIGNS)
def test_the_metric_is_positive_definite_at_every_angle(dtype, gamma, form):
    basis = torch.linalg.qr(torch.randn(8, 2, dtype=dtype)).Q.T
    for slope in torch.logspace(-9, 9, 37).tolist():
        metric = estimate(basis[0], slope * basis[0] + basis[1], gamma, form)
        assert torch.linalg.eigvalsh(metric)[0] > 0

"""The optimizers find known solutions, survive bad settings, and know when they have arrived."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bqnpm_torch import BQNPM, L1, Box, TotalVariation
from tests.optim.problems import METHODS, Regression, error, run, solve, tensors_in

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])


def until_converged(optimizer, loss, limit):
    while not optimizer.converged and optimizer.iteration < limit:
        run(optimizer, loss, 1)
    return optimizer.converged


@DTYPES
@pytest.mark.parametrize("method", METHODS)
def test_full_gradients_find_the_solution(method, dtype):
    problem = Regression(1)
    x, _ = solve(problem, 80, METHODS[method], problem.start(dtype), lr=0.7)
    assert error(x, problem.solution()) < 1e-4


@DTYPES
@pytest.mark.parametrize("isotropic", [True, False])
def test_an_image_agrees_with_a_convex_solver(dtype, isotropic):
    cp = pytest.importorskip("cvxpy")
    truth = torch.zeros(6, 5).double()
    truth[1:4, 2:] = 1
    matrix = torch.randn(40, 30).double()
    data = matrix @ truth.flatten() + 0.3 * torch.randn(40).double()
    z = cp.Variable((6, 5))
    down = cp.vstack([cp.diff(z, axis=0), torch.zeros(1, 5).numpy()])
    right = cp.hstack([cp.diff(z, axis=1), torch.zeros(6, 1).numpy()])
    pairs = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
    misfit = cp.sum_squares(matrix.numpy() @ cp.vec(z, order="C") - data.numpy()) / 80
    penalty = cp.sum(cp.norm(pairs, 2 if isotropic else 1, axis=0))
    cp.Problem(cp.Minimize(misfit + 0.05 * penalty), [z >= 0, z <= 0.9]).solve(cp.CLARABEL)

    x, a, y = torch.zeros(6, 5, dtype=dtype, requires_grad=True), matrix.to(dtype), data.to(dtype)
    prior = TotalVariation(0.05, isotropic)
    optimizer = BQNPM([x], n_subsets=4, prior=prior, constraint=Box(0.0, 0.9))
    run(optimizer, lambda s: (a[s::4] @ x.flatten() - y[s::4]).square().mean() / 2, 250)
    assert error(x, torch.from_numpy(z.value)) < 2e-4


@pytest.mark.parametrize(
    "subsets",
    [
        24,
        [range(2), range(2, 7), range(7, 18), range(18, 48)],
        [range(start, start + 12) for start in range(0, 37, 6)],
    ],
    ids=["small", "unequal", "overlapping"],
)
@pytest.mark.parametrize("strategy", ["spread", "II"])
def test_noisy_subsets_settle_at_the_minimiser(subsets, strategy):
    problem = Regression(subsets, noise=1.0)
    x, optimizer = solve(problem, 0, strategy=strategy, tol=1e-5)
    assert until_converged(optimizer, lambda s: problem.loss(x, s), 3000)
    assert error(x, problem.solution()) < 1e-4


@pytest.mark.filterwarnings("ignore:the prox did not converge")
def test_a_prox_that_is_cut_short_does_not_stall_the_run():
    problem = Regression(4, rows=96, size=64, weight=1.0, noise=1.0)
    x, _ = solve(problem, 200, prox_max_iter=2)
    assert error(x, problem.solution()) < 1e-3


def test_a_run_on_inexact_gradients_ends_near_the_minimiser():
    problem = Regression(12, rows=192, size=64, noise=1.0)
    x, optimizer = solve(problem, 0, tol=1e-3)

    def inexact(subset):
        return problem.loss(x, subset) + 0.01 * torch.randn(64).double() @ x

    assert until_converged(optimizer, inexact, 550)
    assert error(x, problem.solution()) < 5e-3


def test_sqnpm_settles_with_noisy_subsets():
    problem = Regression(4, noise=1.0)
    x, _ = solve(problem, 200, METHODS["sqnpm"], lr=0.3)
    assert error(x, problem.solution()) < 1e-4


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([1, 2, 3, 6]), st.sampled_from([0.0, 0.02, 0.5]))
def test_the_default_ends_no_worse_than_the_paper(seed, n_subsets, weight):
    problem = Regression(n_subsets, weight=weight, seed=seed)
    default, paper = (solve(problem, 120, method)[0] for method in (BQNPM, BQNPM.paper))
    assert problem.cost(default) <= problem.cost(paper) * (1 + 1e-5)
    assert problem.cost(default) <= problem.cost(problem.solution()) * (1 + 1e-4)


@given(st.integers(0, 999), st.sampled_from(sorted(METHODS)), st.floats(0.1, 3.0))
def test_every_step_ends_inside_the_box(seed, method, lr):
    problem = Regression(3, seed=seed)
    x, optimizer = solve(problem, 3, METHODS[method], lr=lr, constraint=Box(0.25, 1.5))
    for _ in range(10):
        run(optimizer, lambda s: problem.loss(x, s), 1)
        for point in (x, *optimizer.estimate()):
            assert 0.25 <= point.min() <= point.max() <= 1.5


@DTYPES
@pytest.mark.parametrize("start", [0.0, 0.5], ids=["zero-start", "warm-start"])
@pytest.mark.parametrize(("loss", "unit"), [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)])
@pytest.mark.parametrize(("method", "n_subsets"), [("default", 4), ("paper", 1)])
def test_scale_does_not_matter(method, n_subsets, loss, unit, start, dtype):
    problem = Regression(n_subsets)
    x = problem.start(dtype, start * unit)
    options = problem.options | {"prior": TotalVariation(problem.weight * loss / unit)}
    optimizer = METHODS[method]([x], **options)
    assert until_converged(optimizer, lambda s: loss * problem.loss(x / unit, s), 200)
    assert error(x / unit, problem.solution()) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_power_of_two_in_scale_leaves_the_path_as_it_is(method):
    problem, scale = Regression(3), 2.0**27
    x, _ = solve(problem, 25, METHODS[method], problem.start(value=0.5))
    y = problem.start(value=0.5 / scale)
    options = problem.options | {"prior": TotalVariation(problem.weight * scale**2)}
    run(METHODS[method]([y], **options), lambda s: scale * problem.loss(y * scale, s), 25)
    torch.testing.assert_close(y * scale, x)


@DTYPES
@pytest.mark.parametrize("n_subsets", [1, 4])
@pytest.mark.parametrize("setting", [{"alpha": 1e-6}, {"alpha": 1e6}, {"lr": 1e4}], ids=str)
def test_the_default_recovers_from_a_wrong_step(setting, n_subsets, dtype):
    problem = Regression(n_subsets, weight=0)
    x, optimizer = solve(problem, 0, x=problem.start(dtype), **setting)
    assert until_converged(optimizer, lambda s: problem.loss(x, s), 500)
    assert error(x, problem.solution()) < 1e-3


@pytest.mark.parametrize("setting", [{"alpha": 1e-6}, {"lr": 1e4}], ids=str)
def test_a_box_does_not_hide_a_blow_up(setting):
    problem = Regression(24)
    assert error(solve(problem, 300, **setting)[0], problem.solution()) < 0.1


def test_subsets_of_very_different_size_do_not_stall_it():
    problem = Regression(4, weight=0)
    gain = torch.tensor([0.1, 1.0, 10.0, 0.3]).repeat(12)
    problem.matrix, problem.data = problem.matrix * gain[:, None], problem.data * gain
    x, _ = solve(problem, 800)
    assert error(x, problem.solution()) < 1e-3


@pytest.mark.parametrize(
    ("method", "alpha", "least"),
    [("default", None, 0.002), ("default", 1e-3, 0.002), ("paper", 1e-3, 0.03)],
)
def test_backtracking_keeps_a_model_inside_its_domain(method, alpha, least):
    counts = torch.tensor([least, 0.1, 0.05], dtype=torch.float64)
    x = torch.tensor([1.5 * least, 1.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer, failures = METHODS[method]([x], alpha=alpha), 0
    for _ in range(400):
        if x.min() <= 0:
            failures += 1
            assert optimizer.backtrack() and x.min() > 0
        run(optimizer, lambda _: (x - counts * x.log()).sum(), 1)
    assert failures > 0
    # The paper's recipe never lengthens its steps again.
    assert error(x, counts) < (1e-3 if method == "default" else 0.1)


def test_backtracking_at_any_step_returns_to_a_point_that_was_evaluated():
    problem = Regression(2)
    for steps in range(1, 25):
        (x, optimizer), seen = solve(problem, 0), []
        for _ in range(steps):
            seen.append(x.detach().clone())
            run(optimizer, lambda s, x=x: problem.loss(x, s), 1)
        assert optimizer.backtrack()
        assert any(torch.equal(x, point) for point in seen)
        assert not optimizer.backtrack()
    assert not solve(problem, 0)[1].backtrack()


@DTYPES
@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize(
    "setting", [{"lr": 0.0}, {"lr": 1e-6}, {"lr": 1e-12}, {"alpha": 1e12}], ids=str
)
def test_short_steps_are_not_convergence(method, setting, dtype):
    problem = Regression(1, weight=0)
    x, optimizer = solve(problem, 0, METHODS[method], problem.start(dtype, 0.5), **setting)
    arrived = until_converged(optimizer, lambda s: problem.loss(x, s), 45)
    # Only in double do such steps change the gradient, from which the paper's recipe learns.
    if method == "paper" and "alpha" in setting and dtype == torch.float64:
        assert arrived and error(x, problem.solution()) < 1e-3
    else:
        assert not arrived and error(x, problem.solution()) > 0.1


@DTYPES
def test_collapsed_steps_are_not_convergence(dtype):
    problem = Regression(1, weight=0)
    x, optimizer = solve(problem, 3, x=problem.start(dtype, 0.5))
    for _ in range(15):
        run(optimizer, lambda s: problem.loss(x, s), 1).backtrack()
    assert not until_converged(optimizer, lambda s: problem.loss(x, s), 80)
    assert error(x, problem.solution()) > 0.1


@DTYPES
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    "options",
    [{}, {"prior": L1(100.0)}, {"constraint": Box(0.0, None)}, {"n_subsets": 4}],
    ids=["plain", "sparse", "bounded", "subsets"],
)
def test_it_converges_to_zero(options, start, dtype):
    problem = Regression(options.get("n_subsets", 1), weight=0)
    # With a prior or a box, the data pull away from zero, and these must hold against them.
    held = not options.keys().isdisjoint({"prior", "constraint"})
    problem.data = problem.matrix @ -torch.ones(8).double() * held
    x = problem.start(dtype, start)
    optimizer = BQNPM([x], **options)
    assert until_converged(optimizer, lambda s: problem.loss(x, s) + held * x.sum(), 300)
    assert x.abs().max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [None, 2.0])
def test_a_start_at_the_solution_stays_there(method, alpha):
    x = torch.ones(5, requires_grad=True)
    optimizer = METHODS[method]([x], n_subsets=2, alpha=alpha, prior=TotalVariation(0.1))
    run(optimizer, lambda _: (x - 1).square().sum(), 25)
    assert torch.equal(x, torch.ones(5))
    if method in ("default", "paper"):
        assert optimizer.converged


@pytest.mark.parametrize("n_subsets", [1, 2])
def test_a_linear_loss_ends_in_a_corner(n_subsets):
    slopes = torch.tensor([[3.0, -2.0, 1.0], [-1.0, 1.0, 1.0]])
    x = torch.zeros(3, requires_grad=True)
    optimizer = BQNPM([x], n_subsets=n_subsets, constraint=Box(-1.0, 1.0))
    assert until_converged(optimizer, lambda s: slopes[s] @ x, 300)
    assert x.tolist() == [-1, 1, -1]


@DTYPES
@pytest.mark.parametrize("zero", [False, True], ids=["noisy", "zero"])
@pytest.mark.parametrize(("method", "n_subsets"), [("default", 3), ("paper", 1), ("sqnpm", 1)])
def test_stepping_on_long_after_convergence(method, n_subsets, zero, dtype):
    problem = Regression(n_subsets, weight=0)
    problem.data *= not zero
    x, optimizer = solve(problem, 700, METHODS[method], problem.start(dtype, 1.0))
    assert (x - problem.solution()).abs().max() < 100 * torch.finfo(dtype).eps
    if method != "sqnpm":
        assert optimizer.converged
    state = optimizer.state[x]
    assert all(t.isfinite().all() for t in tensors_in(state))
    parts = optimizer.state_dict()["state"][0].values()
    numbers = [v for p in parts if isinstance(p, dict) for v in p.values() if isinstance(v, float)]
    assert numbers and not any(map(math.isnan, numbers))


@pytest.mark.parametrize("change", ["prior", "data", "parameters"])
def test_a_settled_run_follows_a_change_at_full_speed(change):
    problem = Regression(4)
    x, optimizer = solve(problem, 700, x=problem.start(torch.float32))
    assert optimizer.converged
    if change == "prior":
        problem.weight = 0.5
        optimizer.param_groups[0]["prior"] = TotalVariation(0.5)
    elif change == "data":
        problem.data *= 3
    else:
        x.data.fill_(5.0)
    assert not run(optimizer, lambda s: problem.loss(x, s), 1).converged
    assert until_converged(optimizer, lambda s: problem.loss(x, s), 900)
    assert error(x, problem.solution()) < 1e-3


def test_a_tighter_tolerance_takes_a_settled_run_further():
    problem = Regression(4)
    x, optimizer = solve(problem, 0, tol=1e-2)
    assert until_converged(optimizer, lambda s: problem.loss(x, s), 200)
    optimizer.param_groups[0]["tol"] = 1e-7
    assert not optimizer.converged
    assert until_converged(optimizer, lambda s: problem.loss(x, s), 900)
    assert error(x, problem.solution()) < 1e-5

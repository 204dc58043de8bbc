"""The bounding rank-1 terms, and the budgeted prox."""

import pytest
import torch
from scipy.optimize import nnls

from bqnpm_torch import BQNPM, Box, TotalVariation, weighted_prox
from bqnpm_torch.optim import _sr1
from bqnpm_torch.optim._unexplained import Unexplained
from tests.optim.problems import Regression, error, run, solve
from tests.optim.test_hessian import model_of


def inverse_metric(stretch, size):
    """Return ``t · B⁻¹`` as a matrix, from what the term adds to a step along each axis."""

    def step(pull):
        products = (float(change @ pull) for change in stretch.secant[:2])
        return pull - sum(factor * vector for factor, vector in stretch.terms(*products))

    return torch.stack([step(pull) for pull in torch.eye(size).double()])


@pytest.mark.parametrize(("least", "exact"), [(0.55, True), (0.01, False)])
def test_the_term_is_sr1_and_stays_above_the_hessian(least, exact):
    basis = torch.linalg.qr(torch.randn(6, 6).double()).Q
    hessian = basis * torch.linspace(least, least + 0.1, 6).double() @ basis.T
    s = torch.randn(6).double()
    inverse = inverse_metric(_sr1.Stretch.of(_sr1.Secant.of(s, hessian @ s), 1.0), 6)
    assert torch.linalg.eigvalsh(inverse.inverse() - hessian).min() > -1e-12
    if exact:
        torch.testing.assert_close(inverse @ hessian @ s, s)
    else:
        assert torch.linalg.eigvalsh(inverse).max() == pytest.approx(2)


@pytest.mark.parametrize("curvature", [0.9, 0.0, -1.0])
def test_a_weak_or_concave_pair_gives_no_term(curvature):
    s = torch.randn(6).double()
    assert _sr1.Stretch.of(_sr1.Secant.of(s, curvature * s), 1.0) is None


def test_the_terms_shorten_the_way_on_ill_conditioned_problems():
    def steps(seed, sr1):
        problem = Regression(4, rows=96, size=32, weight=1e-3, seed=seed)
        problem.matrix *= torch.logspace(0, -1.5, 32)
        problem.data = problem.matrix @ problem.truth
        (x, optimizer), near = solve(problem, 0, sr1=sr1), 1.1 * problem.cost(problem.solution())
        while problem.cost(optimizer.estimate()[0]) > near and optimizer.iteration < 400:
            run(optimizer, lambda s: problem.loss(x, s), 1)
        return optimizer.iteration

    with_terms, without = (sum(steps(seed, sr1) for seed in range(8)) for sr1 in ("bounding", None))
    assert with_terms < 0.95 * without


@pytest.mark.parametrize(
    ("subsets", "steps"), [(12, 13), (1, 30)], ids=["first pass", "one subset"]
)
def test_without_a_pair_of_a_whole_pass_they_change_nothing(subsets, steps):
    problem = Regression(subsets)
    assert torch.equal(solve(problem, steps)[0], solve(problem, steps, sr1=None)[0])


@pytest.mark.parametrize("clamped", [False, True], ids=["box", "clamped by the caller"])
def test_the_terms_leave_the_minimiser_where_it_is(clamped):
    problem, box = Regression(4, weight=0), Box(0.0, None)
    x, optimizer = solve(problem, 0, sr1="bounding", constraint=None if clamped else box)
    for _ in range(200):
        run(optimizer, lambda s: problem.loss(x, s), 1)
        x.data.clamp_(min=0)
    assert error(x, torch.from_numpy(nnls(problem.matrix.numpy(), problem.data.numpy())[0])) < 1e-4


def test_beside_a_model_the_term_predicts_what_that_missed_and_the_strongest_are_kept():
    terms, steps, points = Unexplained(), *torch.randn(2, 6, 5).double()
    missing = torch.diag(torch.linspace(1, 1.2, 5)).double()
    errors = [gain * missing @ s for gain, s in zip([3, 1, 9, -20, 5, 7], steps, strict=True)]
    for subset, (s, e) in enumerate(zip(steps, errors, strict=True)):
        terms.update(subset, points[subset], _sr1.Secant.of(s, s + e, e=e), e, 100.0)
    assert sorted(terms.subsets) == [0, 2, 4, 5]
    v = torch.zeros(5).double()
    terms.step(v, points[2] + steps[2], [0, 0, 1, 0, 0, 0], 1.0)
    torch.testing.assert_close(v, -errors[2])


def test_the_terms_make_up_for_a_direction_that_the_model_lacks():
    def steps(seed, sr1):
        torch.manual_seed(seed)
        problem = Regression(4, rows=192, size=32, weight=1e-3, seed=seed)
        problem.matrix *= torch.logspace(0, -1, 32)
        hessian = model_of(problem)
        problem.matrix += (
            1.2 * torch.randn(192, 1) * torch.nn.functional.normalize(torch.randn(1, 32))
        )
        problem.data = problem.matrix @ problem.truth
        (x, optimizer), solution = solve(problem, 0, hessian=hessian, sr1=sr1), problem.solution()
        while error(x, solution) > 1e-3 and optimizer.iteration < 300:
            run(optimizer, lambda s: problem.loss(x, s), 1)
        return optimizer.iteration

    with_terms, without = (sum(steps(seed, sr1) for seed in range(4)) for sr1 in ("bounding", None))
    assert with_terms < 0.75 * without


def test_the_prox_spends_more_only_where_it_lags():
    target = torch.randn(24, 24).double()

    def dual_steps(weight):
        x, prior = torch.zeros_like(target).requires_grad_(), TotalVariation(weight)
        optimizer = run(BQNPM([x], prior=prior), lambda _: (x - target).square().sum() / 2, 60)
        assert error(x, weighted_prox(target, None, prior).x) < 2e-2
        return optimizer.state_dict()["state"][0]["prox"]["iterations"] / 60

    assert dual_steps(0.01) < 3.5 and dual_steps(0.7) > 8

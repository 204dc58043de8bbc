import math

import pytest
import torch

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox import LowRankMetric


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rank", [0, 1, 12])
@pytest.mark.parametrize("diagonal", [2.0, torch.tensor([1.0, 4.0, 0.25])])
def test_apply_and_solve(diagonal, rank, sign, dtype, random_metric):
    v = torch.randn(2, 3, dtype=dtype)
    metric = random_metric(v, rank, sign, diagonal=diagonal)
    terms = (u * (u.conj() * v).sum().real for u in (metric.factors if rank else ()))
    expected = diagonal * v + sign * sum(terms)
    torch.testing.assert_close(metric.apply(v), expected)
    torch.testing.assert_close(metric.solve(expected), v)


def test_nearly_singular_metric_in_single_precision():
    u = torch.randn(1, 100_000)
    u *= (1 - 1e-4) ** 0.5 / u.norm()
    expected = u[0].double() / (1 - u.double().square().sum())
    solved = LowRankMetric(1.0, u, -1).solve(u[0])
    assert (solved - expected).norm() < 2e-5 * expected.norm()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.0,), "positive definite"),
        ((torch.tensor([1.0, math.nan]),), "positive definite"),
        ((1.0, torch.ones(1, 2), -1), "positive definite"),
        ((1.0, torch.ones(1, 2), 0), "sign"),
        ((1.0, torch.full((1, 2), math.inf)), "not finite"),
        ((1.0, torch.ones(2, 1)), "shape"),
        ((1.0, torch.ones(1, 2) * 1j), "complex"),
        ((torch.ones(3),), "broadcast"),
    ],
)
def test_bad_metrics_name_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        LowRankMetric(*arguments).solve(torch.ones(2))

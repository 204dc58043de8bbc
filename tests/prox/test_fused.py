"""The compiled kernel beside the plain-torch kernels."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from bqnpm_torch.prox import Box, LowRankMetric, TotalVariation, _compiled, weighted_prox
from bqnpm_torch.prox._fused import fused_kernels
from bqnpm_torch.prox._kernels import TorchKernels

pytestmark = pytest.mark.usefixtures("kernel")

# Several chunks with a ragged end; strides below and above a chunk; idle axes.
LAYOUTS = [
    ((9001,), {}),
    ((70, 131), {}),
    ((2, 17000), {}),
    ((11, 53, 47), {"spacing": [2, 1, 0.5]}),
    ((3, 50, 2, 40), {"dims": [3, 1]}),
    ((1, 7, 1), {}),
]


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("dtype", "isotropic"),
    [
        (torch.float32, True),
        (torch.float64, True),
        (torch.float64, False),
        (torch.complex64, True),
        (torch.complex128, False),
    ],
)
@pytest.mark.parametrize(("rank", "sign"), [(0, 1), (3, -1), (9, 1)])
@pytest.mark.parametrize(("shape", "options"), LAYOUTS, ids=str)
def test_every_pass_matches_torch(
    shape, options, rank, sign, dtype, isotropic, random_metric, monkeypatch
):
    v = torch.randn(shape, dtype=dtype)
    prior = TotalVariation(0.4, isotropic, **options)
    compare_kernels(v, random_metric(v, rank, sign), prior, monkeypatch)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64])
@pytest.mark.parametrize(("rank", "sign"), [(0, 1), (3, -1), (9, 1)])
@pytest.mark.parametrize("varies", [(70, 131), (70, 1)], ids=str)
def test_every_pass_matches_torch_under_a_diagonal(
    varies, rank, sign, dtype, random_metric, monkeypatch
):
    v = torch.randn(70, 131, dtype=dtype)
    metric = random_metric(v, rank, sign, diagonal=0.5 + 2 * torch.rand(varies).to(v.real))
    compare_kernels(v, metric, TotalVariation(0.4, spacing=[2, 1]), monkeypatch)


def compare_kernels(v, metric, prior, monkeypatch):
    rank, dtype = 0 if metric.factors is None else len(metric.factors), v.dtype
    problem = v, metric, prior, Box(*(-0.5 + 0j, 1 + 2j) if v.is_complex() else (-0.5, 1.0))
    dual = prior.project(prior.transform(torch.randn_like(v)))
    multipliers = torch.randn(2, rank, dtype=torch.float64)
    inverse_jacobian = torch.rand(rank, rank, dtype=torch.float64).T / 10

    def run(kernels):
        kernels.start(dual)
        results = [
            kernels.ascend(0.2, momenta, multipliers, inverse_jacobian)
            for momenta in ([0.0, 0.2], [0.4], [0.5, 0.6])
        ]
        multiplier = results[-1][1]
        results += [*kernels.linearise(multiplier, 0.5), kernels.penalty(), kernels.x, kernels.dual]
        return [*results, kernels.roughness()] if rank else results

    error = 500 * torch.finfo(dtype).eps
    expected = run(TorchKernels(*problem))
    torch.testing.assert_close(run(fused_kernels(*problem)), expected, rtol=error, atol=error)
    monkeypatch.setenv("BQNPM_GPU_PATH", "1")
    monkeypatch.setattr(_compiled, "_broken", {None})  # The same graphs, without compiling each.
    on_a_gpu = run(_compiled.compiled_kernels(*problem))
    torch.testing.assert_close(on_a_gpu, expected, rtol=error, atol=error)


@pytest.mark.parametrize("rank", [0, 4])
def test_a_solve_matches_torch(rank, random_metric, monkeypatch):
    v = torch.randn(20, 21, 22)
    problem = v, random_metric(v, rank), TotalVariation(0.3), Box(0.0)
    fused = weighted_prox(*problem, tol=0, max_iter=30)
    monkeypatch.setenv("BQNPM_NATIVE", "0")
    plain = weighted_prox(*problem, tol=0, max_iter=30)
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", [(31, 40, 41), (3, 17000)], ids=str)
def test_threads_follow_torch_and_change_no_bit(shape, set_threads, random_metric):
    v = torch.randn(shape)
    problem = v, random_metric(v, 5), TotalVariation(0.3), Box(0.0)
    results = []
    for threads in 1, 2, 3:
        set_threads(threads)
        assert fused_kernels(*problem)._problem.threads == threads
        results.append(weighted_prox(*problem, max_iter=6).x)
    assert results[0].equal(results[1]) and results[0].equal(results[2])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads(set_threads):
    set_threads(2)
    # Large enough for the kernel to use threads, and too small for torch to.
    v, prior = torch.randn(26_000), TotalVariation(0.3)
    expected = weighted_prox(v, prior=prior, max_iter=5).x

    def solve():
        assert weighted_prox(v, prior=prior, max_iter=5).x.equal(expected)

    child = multiprocessing.get_context("fork").Process(target=solve)
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


def test_python_threads_do_not_share_a_workspace(set_threads):
    set_threads(1)
    volumes = torch.randn(6, 24, 24, 24)

    def solve(v):
        return weighted_prox(v, prior=TotalVariation(0.3), max_iter=40).x

    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, [*pool.map(solve, volumes)], map(solve, volumes)))


def test_a_workspace_from_inference_mode_works_outside_it():
    v, prior = torch.randn(13, 3), TotalVariation(0.3)
    with torch.inference_mode():
        inside = weighted_prox(v, prior=prior).x
    assert weighted_prox(v, prior=prior).x.equal(inside)


def test_a_subclass_keeps_its_own_methods():
    class Custom(TotalVariation):
        pass

    v, metric = torch.randn(4, 4), LowRankMetric(1.0)
    assert fused_kernels(v, metric, TotalVariation(1.0), None) is not None
    assert fused_kernels(v, metric, Custom(1.0), None) is None

import pytest
import torch

from bqnpm_torch.physics._numerics.krylov import bicgstab


def system(size=30, batch=4):
    matrix = torch.eye(size) + 0.7 * torch.randn(size, size, dtype=torch.complex128) / size**0.5
    return matrix, torch.randn(batch, size, dtype=torch.complex128)


def solve(matrix, rhs, tol=1e-12, max_iter=200):
    threshold = tol * rhs.to(torch.complex128).norm(dim=1).to(rhs.real.dtype)
    return bicgstab(lambda v: v @ matrix.T, rhs, threshold, max_iter)


@pytest.mark.parametrize("batch", [1, 4])
def test_agrees_with_a_dense_solve(batch):
    matrix, rhs = system(batch=batch)
    result = solve(matrix, rhs)
    assert result.converged.all()
    torch.testing.assert_close(result.x, torch.linalg.solve(matrix, rhs.T).T, atol=1e-9, rtol=0)


def test_each_system_stops_at_its_own_threshold_whatever_its_neighbours_do():
    matrix, rhs = system()
    tol = torch.tensor([1e-1, 1e-10, 1e-3, 1e-6])
    together = solve(matrix, rhs, tol)
    alone = [solve(matrix, b[None], t) for b, t in zip(rhs, tol, strict=True)]
    torch.testing.assert_close(together.x, torch.cat([result.x for result in alone]))
    assert together.products == sum(result.products for result in alone)
    residual = (together.x @ matrix.T - rhs).norm(dim=1) / rhs.norm(dim=1)
    assert ((tol / 100 < residual) & (residual <= tol)).all()


def test_hitting_the_exact_solution_returns_it():
    rhs = torch.eye(3, dtype=torch.complex128)
    result = solve(2 * rhs, rhs, tol=0)
    assert torch.equal(result.x, rhs / 2)
    assert result.converged.all()
    assert result.products == 3


def test_a_zero_right_hand_side_gives_zero_and_spares_the_rest():
    matrix, rhs = system()
    expected = solve(matrix, rhs).x
    rhs[1] = expected[1] = 0
    result = solve(matrix, rhs)
    assert result.converged.all()
    torch.testing.assert_close(result.x, expected)


def test_a_nan_is_unconverged_and_spares_the_rest():
    matrix, rhs = system()
    expected = solve(matrix, rhs).x
    rhs[0, 0] = torch.nan
    result = solve(matrix, rhs)
    assert result.converged.tolist() == [False, True, True, True]
    torch.testing.assert_close(result.x[1:], expected[1:])


@pytest.mark.parametrize("scale", [1e-15, 1e-8, 1e8, 1e15])
def test_scale_does_not_matter_in_single_precision(scale):
    matrix, rhs = (t.to(torch.complex64) for t in system())
    result = solve(matrix, scale * rhs, 1e-6)
    assert result.converged.all()
    torch.testing.assert_close(result.x / scale, solve(matrix, rhs, 1e-6).x, atol=1e-4, rtol=0)


def test_running_out_of_iterations_is_reported():
    result = solve(*system(), max_iter=2)
    assert not result.converged.any()
    assert result.products == 4 * 2 * 2


def test_a_breakdown_gives_no_nan():
    swap = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)
    result = solve(swap, swap[:1], max_iter=5)
    assert result.x.isfinite().all()
    assert not result.converged.any()

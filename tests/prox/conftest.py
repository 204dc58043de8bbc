import os
import shlex
import shutil

import pytest
import torch

from bqnpm_torch.prox import LowRankMetric
from bqnpm_torch.prox._fused import FusedKernels


@pytest.fixture(scope="session")
def random_metric():
    """Makes metrics whose low-rank part scales one direction by ``1 + sign * strength``."""

    def make(v, rank, sign=-1, *, strength=0.8, diagonal=1.5, factors=None):
        if rank == 0:
            return LowRankMetric(diagonal)
        if factors is None:
            factors = torch.randn(rank, *v.shape, dtype=v.dtype)
        rows = (factors / diagonal**0.5).flatten(1)
        largest = torch.linalg.eigvalsh((rows @ rows.mH).real)[-1]
        return LowRankMetric(diagonal, factors * (strength / largest).sqrt(), sign)

    return make


@pytest.fixture(params=["fused", "torch"])
def path(request, monkeypatch):
    """Runs a test by the compiled kernel, and again in plain torch."""
    if request.param == "fused":
        request.getfixturevalue("kernel")
    else:
        monkeypatch.setenv("BQNPM_NATIVE", "0")


@pytest.fixture
def kernel(monkeypatch):
    """Makes the test fail unless it takes the kernel. Skips it where there is no compiler."""
    if not shutil.which(shlex.split(os.environ.get("CC") or "cc")[0]):
        pytest.skip("no C compiler")
    monkeypatch.delenv("BQNPM_NATIVE", raising=False)
    original, used = FusedKernels.__init__, []

    def spy(*arguments):
        used.append(True)
        original(*arguments)

    monkeypatch.setattr(FusedKernels, "__init__", spy)
    yield
    assert used, "the kernel was never used"

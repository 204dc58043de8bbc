import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bqnpm_torch import InputError
from bqnpm_torch.physics import Born, Grid, ScannedIllumination, illumination_cone
from bqnpm_torch.recon import Misfit, Stage
from bqnpm_torch.recon._objective import Objective
from bqnpm_torch.run._ranks import Ranks

VIEWS = 7
MODEL = Born(
    ScannedIllumination(
        Grid((6, 5), 80e-9),
        illumination_cone(VIEWS, 0.6, ndim=2),
        wavelength_m=5e-7,
        medium_index=1.33,
        dtype=torch.float64,
    )
)


def volume():
    return torch.rand(6, 5, dtype=torch.float64)


def test_the_loss_is_relative_and_ignores_masked_values():
    truth = volume()
    data = MODEL(truth)
    mask = torch.rand(data.shape) < 0.9
    misfit = Misfit(MODEL, torch.where(mask, data, torch.nan), mask)
    for scale, loss in (0, 0.5), (1, 0), (3, 2):
        assert misfit.per_view(scale * truth).tolist() == pytest.approx([loss] * VIEWS)


@given(st.integers(1, VIEWS), st.integers(1, 4))
def test_subsets_and_ranks_add_up_to_the_full_gradient(n_subsets, size):
    data, x = MODEL(volume()), volume().requires_grad_()
    losses = (MODEL(x) - data).abs().square().sum(1) / data.abs().square().sum(1) / 2
    (expected,) = torch.autograd.grad(losses.mean(), x)
    total, held = torch.zeros_like(x), 0
    for rank in range(size):
        ranks = Ranks()
        ranks.rank, ranks.size, ranks.sum = rank, size, lambda values: values
        stage = Stage(misfit=Misfit(MODEL, data), start=x, prior=None)
        objective = Objective(stage, n_subsets, ranks)
        held += len(stage.misfit.data)
        for subset in range(n_subsets):
            objective.backward(x, subset, tuple)
            total += x.grad / n_subsets
    torch.testing.assert_close(total, expected)
    assert held == VIEWS


@pytest.mark.parametrize(("value", "cause"), [(0, "view 2 shows no"), (torch.nan, "NaN")])
def test_an_unusable_view_is_refused(value, cause):
    data = MODEL(volume())
    data[2] = value
    with pytest.raises(InputError, match=cause):
        Misfit(MODEL, data)

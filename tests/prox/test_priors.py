import copy
import math
import pickle

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox import L1, HessianSchatten, TotalVariation, Wavelet, weighted_prox

PRIORS = [
    TotalVariation(0.3),
    TotalVariation(0.3, False, dims=[2, 0], spacing=[0.5, 3]),
    L1(0.3),
    Wavelet(0.3),
    Wavelet(0.3, 4, levels=2, dims=[0, -1]),
    HessianSchatten(0.3),
    HessianSchatten(0.3, 2, spacing=[1, 0.5, 2]),
    HessianSchatten(0.3, math.inf, dims=[0, 2]),
    HessianSchatten(0.3, dims=1),
]
SHAPE = (4, 6, 8)
every_prior = pytest.mark.parametrize("prior", PRIORS, ids=repr)
both_fields = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def inner(a, b):
    return (a.conj() * b).sum().real.item()


@every_prior
@both_fields
def test_adjoint(prior, dtype):
    x = torch.randn(SHAPE, dtype=dtype)
    y = torch.randn_like(prior.transform(x))
    kept = x.clone(), y.clone()
    assert inner(prior.transform(x), y) == pytest.approx(inner(x, prior.adjoint(y)), rel=1e-11)
    prior.norm(y)
    assert x.equal(kept[0]) and y.equal(kept[1])


@every_prior
def test_bound_holds_and_is_not_wasteful(prior):
    x = torch.randn(SHAPE, dtype=torch.float64)
    for _ in range(50):
        x = prior.adjoint(prior.transform(x / x.norm()))
    assert 0.6 * prior.bound(x) <= x.norm() <= prior.bound(x) * (1 + 1e-12)


@every_prior
@both_fields
def test_projection_belongs_to_the_norm(prior, dtype):
    # Moreau: what the projection p cuts off has the norm ⟨p, cut⟩.
    y = prior.transform(torch.randn(SHAPE, dtype=dtype))
    p = prior.project(y.clone())
    assert prior.norm(y - p).item() == pytest.approx(inner(p, y - p), rel=1e-11)
    assert inner(p, y - p) > 1
    torch.testing.assert_close(prior.project(p.clone()), p)


@every_prior
@both_fields
def test_value_is_differentiable(prior, dtype):
    x = torch.randn(SHAPE, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(prior, x, fast_mode=True)
    torch.testing.assert_close(prior(x).detach(), prior(x.detach()))
    zero = torch.zeros_like(x, requires_grad=True)
    assert torch.autograd.grad(prior(zero), zero)[0].isfinite().all()


@every_prior
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_copies_after_use(prior, duplicate):
    v = torch.randn(SHAPE)
    expected = weighted_prox(v, prior=prior, max_iter=5).x
    assert weighted_prox(v, prior=duplicate(prior), max_iter=5).x.equal(expected)


@pytest.mark.parametrize("kind", [TotalVariation, Wavelet, HessianSchatten])
def test_batch_axes_are_left_alone(kind):
    x = torch.randn(3, 8, 4, dtype=torch.float64)
    torch.testing.assert_close(kind(1.0, dims=[1, 2])(x), sum(map(kind(1.0), x)))


def test_settings_from_yaml():
    settings = OmegaConf.create("{weight: 1e-3, dims: [-2, -1], spacing: [1, 0.5], p: .inf}")
    expected = HessianSchatten(1e-3, math.inf, dims=(-2, -1), spacing=(1.0, 0.5))
    assert vars(HessianSchatten(**settings)) == vars(expected)


def test_numpy_scalars():
    prior = TotalVariation(np.float32(2), dims=np.int64(1), spacing=np.float32(0.5))
    assert vars(prior) == vars(TotalVariation(2.0, dims=1, spacing=0.5))


def test_total_variation_by_hand():
    x = torch.tensor([[0.0, 3.0], [4.0, 3.0]])
    assert TotalVariation(2.0)(x) == 2 * (5 + 1)
    assert TotalVariation(2.0, isotropic=False)(x) == 2 * (3 + 4 + 1)


@pytest.mark.parametrize("order", range(1, 11))
def test_wavelets_are_orthogonal_with_vanishing_moments(order):
    prior = Wavelet(1.0, order, levels=1, dims=0)
    details = prior.transform(torch.eye(32, dtype=torch.float64))[16:]
    torch.testing.assert_close(details @ details.T, torch.eye(16, dtype=torch.float64))
    moments = details[0, : 2 * order] @ torch.linalg.vander(
        torch.linspace(-1, 1, 2 * order, dtype=torch.float64), N=order + 1
    )
    assert moments[:-1].abs().max() < 1e-9 and moments[-1].abs() > 1e-6


@pytest.mark.parametrize(("shape", "levels"), [((6, 8), 1), ((24, 16), 3), ((64,), 4)])
def test_wavelet_levels_follow_the_sizes(shape, levels):
    x = torch.randn(shape)
    assert Wavelet(1.0)(x) == Wavelet(1.0, levels=levels)(x)


def test_a_ramp_has_no_curvature():
    ramp = torch.arange(5.0)[:, None, None] - 2 * torch.arange(4.0)[:, None] + torch.arange(3.0)
    assert HessianSchatten(1.0)(ramp) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "spectrum",
    [
        (0, 0),
        (3, 3),
        (2, -0.5),
        (0, 0, 0),
        (3, 3, 3),
        (5, 0, 0),
        (1, 1, -4),
        (1.0001, 0.9999, 0.2),
        (2, 0, -2),
        (3e-22, 1e-22, -2e-22),
        (0.5, 0.1, -3, 2),
    ],
    ids=str,
)
def test_schatten_norm_keeps_its_digits_where_eigenvalues_meet(spectrum, dtype):
    values = torch.tensor(spectrum, dtype=torch.float64)
    bases = torch.linalg.qr(torch.randn(50, len(values), len(values), dtype=torch.float64)).Q

    def matrices(values):
        stack = (bases * values) @ bases.mT
        return ((stack + stack.mT) / 2).permute(1, 2, 0).to(dtype)

    prior, error = HessianSchatten(1.0), 100 * torch.finfo(dtype).eps
    total = 50 * values.abs().sum().item()
    assert prior.norm(matrices(values)).item() == pytest.approx(total, rel=error, abs=1e-18)
    projected = prior.project(matrices(values))
    torch.testing.assert_close(projected, matrices(values.clamp(-1, 1)), rtol=0, atol=error)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: L1(-1), "weight"),
        (lambda: L1(math.nan), "weight"),
        (lambda: L1("much"), "weight"),
        (lambda: TotalVariation(1, dims=[]), "at least one axis"),
        (lambda: TotalVariation(1, dims=[0.5]), "integers"),
        (lambda: TotalVariation(1, dims=2), "does not fit"),
        (lambda: TotalVariation(1, dims=[1, -1]), "twice"),
        (lambda: TotalVariation(1, spacing=0), "positive"),
        (lambda: TotalVariation(1, spacing=[1, 2, 3]), "3 entries for 2"),
        (lambda: Wavelet(1, 0), "order"),
        (lambda: Wavelet(1, 11), "order"),
        (lambda: Wavelet(1, "db2"), "order"),
        (lambda: Wavelet(1, levels=0), "levels"),
        (lambda: Wavelet(1), r"multiples of 2, not \(4, 5\)"),
        (lambda: Wavelet(1, levels=3, dims=0), "multiples of 8"),
        (lambda: HessianSchatten(1, 3), "p must be"),
    ],
)
def test_bad_settings_name_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        weighted_prox(torch.randn(4, 5), prior=make())

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special

from benchmarks.partial_waves import voxel_centres
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Green, green
from bqnpm_torch.physics._numerics import convolution as _convolution

SHAPES = [(6, 6), (5, 8), (1, 9), (4, 4, 4), (3, 7, 6), (5, 1, 2)]


def free_space(distance, k, ndim):
    if ndim == 2:
        return 0.25j * special.hankel1(0, k * distance)
    return np.exp(1j * k * distance) / (4 * math.pi * distance)


@pytest.fixture(params=["by size", "slabs"])
def method(request, monkeypatch):
    """Also send small volumes down the path of large ones, in slabs that do not divide them."""
    if request.param == "slabs":
        monkeypatch.setattr(_convolution, "_LARGEST_FOLDED", 0)
        monkeypatch.setattr(_convolution, "_SLAB", 700)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_equals_the_dense_convolution_with_its_kernel(shape, method):
    voxels = np.indices(shape).reshape(len(shape), -1)
    offsets = np.abs(voxels[:, :, None] - voxels[:, None])
    matrix = green._kernel(shape, 0.9).numpy()[tuple(offsets)]
    sources = torch.randn(3, *shape, dtype=torch.complex128)
    before = sources.clone()
    fields = Green(shape, 0.9, torch.float64)(sources)
    np.testing.assert_allclose(fields.flatten(1), sources.flatten(1).numpy() @ matrix, atol=1e-12)
    assert torch.equal(sources, before)


@pytest.mark.parametrize("shape", [(41, 30), (25, 27, 36)], ids=str)
@pytest.mark.parametrize("k", [0.05, 1.0, math.pi / 4])
def test_field_of_a_gaussian_source(shape, k):
    ndim, width = len(shape), 1.8
    centre = np.array([(n + 1) % 2 / 2 for n in shape])
    distance = np.linalg.norm(voxel_centres(shape, 1.0) - centre, axis=-1)
    sources = torch.from_numpy(np.exp(-0.5 * (distance / width) ** 2) + 0j)
    field = Green(shape, k, torch.float64)(sources[None])[0].numpy()

    # Seen from outside, it is a point source of the strength that its spectrum has at k.
    strength = (2 * math.pi * width**2) ** (ndim / 2) * math.exp(-0.5 * (k * width) ** 2)
    far = distance > 7 * width
    np.testing.assert_allclose(field[far], strength * free_space(distance[far], k, ndim), rtol=1e-5)

    def shell(r):
        area = 2 * math.pi * r if ndim == 2 else 4 * math.pi * r**2
        return area * free_space(r, k, ndim) * math.exp(-0.5 * (r / width) ** 2)

    at_centre = integrate.quad(shell, 0, 10 * width, complex_func=True)[0]
    np.testing.assert_allclose(field[distance == 0], at_centre, rtol=1e-5)


def test_the_2d_spectrum_is_smooth_where_it_meets_the_wavenumber():
    below, on, above = green._spectrum_2d(0.7 + np.array([-1e-5, 0, 1e-5]), 0.7, 20.0)
    assert on == pytest.approx((below + above) / 2, rel=1e-6)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_runs_on_another_device(shape, method):
    fields = Green(shape, 0.9).to("meta")(torch.empty(2, *shape, dtype=torch.cfloat, device="meta"))
    assert (fields.device.type, fields.shape) == ("meta", (2, *shape))


@pytest.mark.parametrize("shape", [(3, 4), (3, 2, 4)], ids=str)
def test_is_differentiable(shape, method):
    operator = Green(shape, 0.9, torch.float64)
    sources = torch.randn(2, *shape, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(operator, sources, fast_mode=True)
    assert torch.autograd.gradgradcheck(operator, sources, fast_mode=True)


@pytest.mark.parametrize("shape", [(3, 4), (3, 2, 4)], ids=str)
def test_takes_transposed_and_conjugated_views(shape, method):
    operator = Green(shape, 0.9)
    sources = torch.randn(*shape, 2, dtype=torch.complex64).movedim(-1, 0).conj()
    torch.testing.assert_close(operator(sources), operator(sources.resolve_conj().contiguous()))


@pytest.mark.parametrize("sources", [torch.ones(1, 3, 4), torch.ones(1, 4, 3) + 0j])
def test_refuses_fields_that_do_not_fit(sources):
    with pytest.raises(InputError, match=r"complex batch of fields of shape \(3, 4\)"):
        Green((3, 4), 0.9)(sources)

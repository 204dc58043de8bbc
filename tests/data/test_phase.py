import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bqnpm_torch.data.phase import complex_phase


def bump(shape, height):
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    return height * np.exp(-6 * sum(a**2 for a in axes))[None]


@given(height=st.floats(-20, 20), shape=st.sampled_from([(64,), (48, 51), (1, 64)]))
def test_recovers_a_phase_of_many_turns(height, shape):
    truth = bump(shape, 1j * height - 0.3)
    np.testing.assert_allclose(complex_phase(np.exp(truth)), truth, atol=1e-9)


@pytest.mark.parametrize("shape", [(64,), (48, 51)])
@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 0, "masked"])
def test_bad_pixels_leave_the_others_alone(shape, spoilt):
    truth = bump(shape, 9j)
    valid = np.random.default_rng(0).random(truth.shape) > 0.05
    field = np.where(valid, np.exp(truth), -5 if spoilt == "masked" else spoilt)
    result = complex_phase(field, valid if spoilt == "masked" else None)
    np.testing.assert_allclose(result[valid], truth[valid], atol=1e-9)
    assert np.abs(result - truth).max() < 1.5


def test_a_view_without_a_valid_pixel_is_zero():
    assert not complex_phase(np.full((2, 8, 8), np.nan, dtype=np.complex64)).any()

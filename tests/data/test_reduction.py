import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bqnpm_torch.data import FieldStack, bin_pixels, crop_pixels, select_views
from bqnpm_torch.errors import InputError

SHAPES = st.lists(st.integers(60, 75), min_size=1, max_size=2)


def blob(shape, pixel=1.0):
    axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * pixel for n in shape), indexing="ij")
    return 1 + 1j * np.exp(-sum((axis - 2) ** 2 for axis in axes) / 90)


def stack_of(image, views=5, **extra):
    return FieldStack(
        field=np.stack([image] * views),
        rotation_rad=np.linspace(0, 3, views),
        wavelength_m=5e-7,
        pixel_size_m=1e-7,
        medium_index=1.33,
        **extra,
    )


@given(shape=SHAPES, factor=st.integers(1, 4))
def test_binning_neither_shifts_nor_blurs(shape, factor):
    binned = bin_pixels(stack_of(blob(shape)), factor)
    assert binned.pixel_size_m == pytest.approx(factor * 1e-7)
    expected = blob([n // factor for n in shape], factor)
    np.testing.assert_allclose(binned.field[0], expected, atol=1e-3)


@given(shape=SHAPES, width=st.integers(4, 80))
def test_cropping_keeps_the_centre(shape, width):
    cropped = crop_pixels(stack_of(blob(shape)), width).field[0]
    assert all(kept - min(width, n) in (0, 1) for kept, n in zip(cropped.shape, shape, strict=True))
    np.testing.assert_allclose(cropped, blob(cropped.shape))


def test_binning_keeps_masked_values_out():
    mask = np.ones((64, 64), dtype=bool)
    mask[4:8, 4:8] = mask[60, 60] = False
    binned = bin_pixels(stack_of(np.where(mask, blob(mask.shape), 1e6), mask=mask), 4)
    assert np.argwhere(~binned.mask[0]).tolist() == [[1, 1]]
    np.testing.assert_allclose(binned.field[0], blob((16, 16), 4), atol=1e-3)


def test_views_keep_their_angles_and_masks():
    mask = ~np.eye(5, 8, dtype=bool)
    selected = select_views(stack_of(blob([8]), mask=mask), 2)
    assert selected.rotation_rad.tolist() == [0, 1.5, 3]
    np.testing.assert_array_equal(selected.mask, mask[[0, 2, 4]])


@pytest.mark.parametrize("reduce", [bin_pixels, crop_pixels, select_views])
@pytest.mark.parametrize("amount", [0, -1, 1.5])
def test_amounts_must_be_positive_whole_numbers(reduce, amount):
    with pytest.raises(InputError, match="whole number"):
        reduce(stack_of(blob([16])), amount)

"""Smaller stacks of fields or intensities, for a faster reconstruction."""

from dataclasses import replace
from typing import Any

import numpy as np

from bqnpm_torch.data._resampling import central_region, check_count, resample
from bqnpm_torch.data.measurement import FieldStack


def select_views(stack: FieldStack, step: int) -> FieldStack:
    """Keep every ``step``-th view, from the first."""
    check_count("view_step", step)
    arrays = {name: getattr(stack, name) for name in ("mask", "rotation_rad", "illumination")}
    kept = {name: array[::step].copy() for name, array in arrays.items() if array is not None}
    origin = stack.origin and replace(stack.origin, views=stack.origin.views[::step])
    return _with_images(stack, _images(stack)[::step].copy(), origin=origin, **kept)


def crop_pixels(stack: FieldStack, width_px: int) -> FieldStack:
    """Keep the central ``width_px`` pixels on each axis, or one more to keep the centre."""
    region = (slice(None), *central_region(stack.field.shape[1:], width_px))
    mask = None if stack.mask is None else stack.mask[region]
    return _with_images(stack, _images(stack)[region].copy(), mask=mask)


def bin_pixels(stack: FieldStack, factor: int) -> FieldStack:
    """Resample to pixels ``factor`` times as wide, about the same centre.

    Averaging blocks would damp the frequencies that remain, which the model knows nothing of.
    This filter passes them unchanged and removes the rest. A new pixel is valid if at least half
    of its area was.
    """
    check_count("binning", factor)
    if factor == 1:
        return stack
    factors = [factor] * (stack.field.ndim - 1)
    images, mask = resample(_images(stack), stack.mask, factors, stack.phase_only)
    return _with_images(stack, images, mask=mask, pixel_size_m=stack.pixel_size_m * factor)


def _images(stack: FieldStack) -> np.ndarray:
    return stack.field if stack.intensity is None else stack.intensity


def _with_images(stack: FieldStack, images: np.ndarray, **changes: Any) -> FieldStack:
    changes["field" if stack.intensity is None else "intensity"] = images
    return replace(stack, **changes)

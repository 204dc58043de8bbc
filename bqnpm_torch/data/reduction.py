"""Smaller stacks of fields, for a faster reconstruction."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from bqnpm_torch.data._pixels import fill_from_neighbours
from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.errors import InputError

_FEWEST_PIXELS = 4


def select_views(stack: FieldStack, step: int) -> FieldStack:
    """Keep every ``step``-th view, from the first."""
    _check_count("view_step", step)
    per_view = ("field", "mask", "rotation_rad", "illumination")
    arrays = {name: getattr(stack, name) for name in per_view}
    return replace(stack, **{n: a[::step].copy() for n, a in arrays.items() if a is not None})


def crop_pixels(stack: FieldStack, width_px: int) -> FieldStack:
    """Keep the central ``width_px`` pixels on each axis, or one more to keep the centre."""
    _check_count("crop_px", width_px, _FEWEST_PIXELS)
    margins = [max(0, (size - width_px) // 2) for size in stack.field.shape[1:]]
    region = (slice(None), *(slice(margin, -margin or None) for margin in margins))
    mask = None if stack.mask is None else stack.mask[region]
    return replace(stack, field=stack.field[region].copy(), mask=mask)


def bin_pixels(stack: FieldStack, factor: int) -> FieldStack:
    """Resample to pixels ``factor`` times as wide, about the same centre.

    Averaging blocks would damp the frequencies that remain, which the model knows nothing of.
    This filter passes them unchanged and removes the rest. A new pixel is valid if at least half
    of its area was.
    """
    _check_count("binning", factor)
    if factor == 1:
        return stack
    if min(stack.field.shape[1:]) // factor < _FEWEST_PIXELS:
        raise InputError(f"binning={factor} leaves too little of images of {stack.field.shape[1:]}")
    field, coverage = stack.field, stack.mask
    if stack.mask is not None:
        field = fill_from_neighbours(field, stack.mask)
    if stack.phase_only:
        field = field / np.abs(field)
    for axis, size in enumerate(field.shape[1:], start=1):
        centres = (np.arange(size // factor) - (size // factor - 1) / 2) * factor + (size - 1) / 2
        field = _apply(_low_pass(size, centres).astype(field.dtype), field, axis)
        if coverage is not None:
            overlap = np.clip((factor + 1) / 2 - abs(centres[:, None] - np.arange(size)), 0, 1)
            coverage = _apply(overlap / factor, coverage, axis)
    mask = None if coverage is None else coverage >= 0.5
    return replace(stack, field=field, mask=mask, pixel_size_m=stack.pixel_size_m * factor)


def _low_pass(size: int, centres: np.ndarray) -> np.ndarray:
    """Evaluate the first terms of an image's cosine series, which does not wrap round."""
    order = np.arange(len(centres))

    def cosines(position: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * np.outer(position + 0.5, order) / size)

    return (cosines(centres) * np.where(order, 2, 1) / size) @ cosines(np.arange(size)).T


def _apply(matrix: np.ndarray, images: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(np.tensordot(matrix, images, (1, axis)), 0, axis))


def _check_count(name: str, value: int, least: int = 1) -> None:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}")

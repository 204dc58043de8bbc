"""Checks that name the setting at fault."""

import dataclasses
from numbers import Integral, Real
from typing import Any, get_args

from bqnpm_torch.errors import InputError

_ACCEPTED = {int: Integral, float: Real, bool: bool | Integral, type(None): type(None)}


def check_numbers(options: Any) -> None:
    """Refuse a word where a dataclass declares a number or a switch."""
    for field in dataclasses.fields(options):
        kinds, value = get_args(field.type) or (field.type,), getattr(options, field.name)
        value = value.item() if getattr(value, "shape", None) == () else value
        if all(isinstance(kind, type) and kind in _ACCEPTED for kind in kinds) and not (
            # A whole number written as a float always did for one.
            any(isinstance(value, _ACCEPTED[kind]) for kind in kinds)  # type: ignore[arg-type]
            or (isinstance(value, float) and value.is_integer())
        ):
            expected = getattr(field.type, "__name__", field.type)
            raise InputError(f"{field.name} must be {expected}, got {value!r}")

"""Whether results that lie in a folder came from today's data and settings."""

import dataclasses
import functools
import hashlib
import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

_DEEPEST = 8


def described(value: Any, depth: int = 0) -> Any:
    """Return plain values that another process arrives at too, for equal arguments."""
    inner = functools.partial(described, depth=depth + 1)
    if isinstance(value, bool | int | float | str | None):
        return value if value == value else "nan"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Tensor):
        value = value.detach().resolve_conj().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= 16 and value.dtype.kind in "biuf":
            return inner(value.tolist())
        return (
            f"an array {value.shape} {hashlib.sha1(np.ascontiguousarray(value).data).hexdigest()}"
        )
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if depth > _DEEPEST:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): inner(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(each) for each in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value):
        return inner(
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        )
    if hasattr(value, "__dict__"):
        public = {name: each for name, each in vars(value).items() if not name.startswith("_")}
        return [type(value).__name__, inner(public)]
    return str(value) if type(value).__module__ in ("torch", "builtins") else type(value).__name__


def constants(value: Any) -> dict[str, Any]:
    """Return the numbers and words that a function takes from outside, which its name hides."""
    if not inspect.isfunction(value):
        return {}
    outer, parameters = inspect.getclosurevars(value), inspect.signature(value).parameters
    found = {**outer.globals, **outer.nonlocals} | {n: p.default for n, p in parameters.items()}
    return {name: each for name, each in found.items() if isinstance(each, int | float | str)}


def difference(was: Any, now: Any, name: str = "a setting") -> str | None:
    """Word the first difference. A name that only one of them has is of another release."""
    if isinstance(was, dict) and isinstance(now, dict):
        found = (difference(was[key], now[key], key) for key in was if key in now)
    elif isinstance(was, list) and isinstance(now, list) and len(was) == len(now):
        found = (difference(*pair, name) for pair in zip(was, now, strict=True))
    else:
        return None if was == now else f"{name} was {was!s:.60}, and is now {now!s:.60}"
    return next(filter(None, found), None)


def checksum(data: Any) -> str:
    return hashlib.sha1(repr(described(data)).encode()).hexdigest()

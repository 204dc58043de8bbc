"""What every reader does with a path."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from bqnpm_torch.errors import InputError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Variables:
    """The arrays that were asked for and found in a file, and the names of all that it holds."""

    found: dict[str, np.ndarray]
    names: list[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise InputError(f"expected the path of a file, got {' '.join(repr(path).split())[:40]}")
    return Path(os.path.expanduser(path))


def existing_file(path: PathLike) -> Path:
    """Return ``path`` if it is a file with content that can be opened."""
    path = as_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file")
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    return path


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure on a broken file into one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The decoders raise a dozen unrelated types on a cut file.
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path} is cut short, damaged or not {kind} ({reason})") from error


def check_fits(path: Path, values: int) -> None:
    """Refuse to load more values than the memory can hold as fields and their working copies."""
    needed, free = 32 * values, psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"reading {path} needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            "are free; save fewer views or a smaller region"
        )

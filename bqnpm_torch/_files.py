"""Opening files with errors of one line, and writing them whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bqnpm_torch.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which replaces it if the block ends without error."""
    with scratch_beside(path) as scratch:
        yield scratch
        flush(scratch)
        scratch.replace(path)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield an unused path on the disk of ``path``, and remove what is left there."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


def flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise InputError(f"expected the path of a file, got {' '.join(repr(path).split())[:40]}")
    return Path(os.path.expanduser(path))


def existing_file(path: PathLike) -> Path:
    """Return ``path`` if it is a file with content that can be opened."""
    path = as_path(path)
    if os.path.isdir(path):  # Unlike pathlib, it takes a name that is too long.
        raise InputError(f"{path} is a folder, not a file")
    if not os.path.exists(path):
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


def cache_folder() -> Path:
    """Return where compiled kernels and simulated fields are kept. It is safe to delete."""
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bqnpm-torch").expanduser()

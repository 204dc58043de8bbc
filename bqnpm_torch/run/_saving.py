"""Saving a run's files so that none of them can end the run.

Windows refuses to replace a file that another program has open, and disks fill up.
"""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bqnpm_torch._files import flush, scratch_beside

_log = logging.getLogger(__name__)

# torch and h5py report a full disk as a RuntimeError.
_FAILURES = (OSError, RuntimeError)
# The history is saved every few seconds, and its trouble is worth one line.
_told: set[Path] = set()


def spare(path: Path) -> Path:
    """Return where a file goes while it cannot be replaced, such as ``history.new.csv``."""
    return path.with_name(path.name.replace(".", ".new.", 1))


def newest(path: Path) -> Path:
    """Return the file or its spare, whichever was saved last."""
    saved = [file for file in (spare(path), path) if file.is_file()]
    return max(saved, key=lambda file: file.stat().st_mtime_ns, default=path)


@contextmanager
def saving(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path``, or else its spare. A failure is only logged."""
    try:
        with scratch_beside(path) as scratch:
            yield scratch
            flush(scratch)
            try:
                scratch.replace(path)
            except OSError as error:
                _tell(path, _moved(path, error, scratch.replace(spare(path))))
            else:
                _saved(path)
    except _FAILURES as error:
        _tell(path, f"{path} could not be saved ({_reason(error)}); the run goes on without it")


def rescue(path: Path, write: Callable[[Path], None]) -> list[str]:
    """Write a file that must not be lost. Return a warning if it had to go somewhere else."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path)
    except _FAILURES as error:
        for folder in (None, tempfile.gettempdir(), "."):
            with suppress(*_FAILURES):
                other = spare(path)
                if folder is not None:
                    other = Path(tempfile.mkdtemp(prefix="bqnpm-", dir=folder), path.name)
                write(other)
                _log.warning("%s", message := _moved(path, error, other.absolute()))
                return [message]
        raise
    _saved(path)
    return []


def _saved(path: Path) -> None:
    _told.discard(path)
    with suppress(OSError):
        spare(path).unlink()


def _moved(path: Path, error: Exception, other: Path) -> str:
    return (
        f"{path} could not be written ({_reason(error)}), so it was saved as {other}; "
        "close any program that has it open, or free some disk space"
    )


def _reason(error: Exception) -> str:
    return " ".join(str(getattr(error, "strerror", None) or error).split())[:80]


def _tell(path: Path, message: str) -> None:
    if path not in _told:
        _told.add(path)
        _log.warning("%s", message)

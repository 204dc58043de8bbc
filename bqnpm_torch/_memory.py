"""How much memory this process may still take, and how it takes it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# glibc's M_TRIM_THRESHOLD, and its M_MMAP_THRESHOLD at the most that it allows.
_MALLOC_OPTIONS = {-1: 256 << 20, -3: 32 << 20}


def free_bytes() -> int:
    """Return the least that the machine, a container, a cluster's job and ``ulimit`` leave."""
    used = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available, *(most - used.rss for most in _quotas())]
    if sys.platform == "linux":  # Elsewhere these limits are absent or not enforced.
        import resource

        for limit, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                free.append(most - taken)
    return max(0, min(free))


def spare_page_faults() -> None:
    """Set Linux's allocators for large temporaries. It holds for the whole process.

    A fresh tensor's page faults cost several times the arithmetic on it. So freed memory is kept
    for the next one, and those too large for that get huge pages. The user's own settings stand.
    """
    if sys.platform != "linux":
        return
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch reads it at its first tensor.
    if not any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        with suppress(AttributeError):  # Not glibc.
            for option, size in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, size)


def _quotas() -> Iterator[int]:
    """Yield the limits of a container or a cluster's job, which the machine's figures omit."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):  # Version 2 of cgroups, and version 1.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # No file, or "max".
                    yield int((_CGROUPS / controllers / group / name).read_text())

"""Compiles the C kernel at first use, and keeps the result in the user's cache."""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from bqnpm_torch._files import cache_folder

_SOURCE = Path(__file__).with_name("total_variation.c")
_FLAGS = ("-std=c11", "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
# Best first. Some compilers know neither the host's vector width nor OpenMP's threads.
_TUNINGS = (
    ("-fopenmp", "-march=native", "-mprefer-vector-width=512"),
    ("-fopenmp",),
    ("-fopenmp-simd",),
)

_log = logging.getLogger(__name__)


def load_kernel(**macros: str | int) -> ctypes.CDLL | None:
    """The kernel built with these macros, or ``None`` if it is switched off or cannot be built."""
    if os.environ.get("BQNPM_NATIVE") == "0":
        return None
    definitions = tuple(f"-D{name}={value}" for name, value in macros.items())
    return _load(os.environ.get("CC") or "cc", os.environ.get("XDG_CACHE_HOME"), definitions)


@functools.cache
def _load(compiler: str, cache: str | None, definitions: tuple[str, ...]) -> ctypes.CDLL | None:
    for tuning in _TUNINGS:
        try:
            command = [*shlex.split(compiler), *_FLAGS, *tuning, *definitions]
            key = hashlib.sha256(_SOURCE.read_bytes() + repr((command, _processor())).encode())
            name = f"tv-{key.hexdigest()[:20]}.so"
            try:
                return _load_or_build(command, cache_folder() / name)
            except (OSError, RuntimeError):  # the cache is unwritable, or there is no home
                with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                    return _load_or_build(command, Path(folder) / name)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            _log.info("no fused TV kernel with %s: %s", " ".join(tuning), error)
    _log.warning(
        "%s cannot build the fused TV kernel, so total variation runs in plain torch, which is "
        "slower. Set CC to a C compiler, or BQNPM_NATIVE=0 to silence this.",
        compiler,
    )
    return None


def _load_or_build(command: list[str], library: Path) -> ctypes.CDLL:
    with contextlib.suppress(OSError):  # not built yet, or damaged
        return ctypes.CDLL(str(library))
    library.parent.mkdir(parents=True, exist_ok=True)
    # Build aside and rename, so that processes which start together never load half a file.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        built = Path(folder) / library.name
        arguments = [*command, "-shared", "-fPIC", str(_SOURCE), "-o", str(built), "-lm"]
        subprocess.run(arguments, check=True, capture_output=True, timeout=120)
        built.replace(library)
    return ctypes.CDLL(str(library))


def _processor() -> str:
    """Tells apart machines that share a home folder but not an instruction set."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((x for x in lines if x.startswith(("flags", "Features"))), None)
    except OSError:
        features = None
    return f"{platform.machine()} {features or platform.node()}"

"""What a reader returns, and whether it may load it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from bqnpm_torch.errors import InputError


@dataclass(frozen=True)
class Variables:
    """The arrays that were asked for and found in a file, and the names of all that it holds."""

    found: dict[str, np.ndarray]
    names: list[str]


def check_fits(path: Path, values: int) -> None:
    """Refuse to load more values than the memory can hold as fields and their working copies."""
    needed, free = 32 * values, psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"reading {path} needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            "are free; save fewer views or a smaller region"
        )

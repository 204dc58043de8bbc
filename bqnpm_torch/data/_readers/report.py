"""What the reader has to tell the user."""

import logging
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from bqnpm_torch.errors import DataWarning

_log = logging.getLogger(__name__)


@dataclass
class Report:
    """It is told only once the file is read, so that a refusal stays one line.

    Attributes:
        notes: What was read as what.
        warnings: One sentence each, with a cause and a remedy.
        damage: Those which say that the images themselves are wrong, as by clipping.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)

    def warn_of_damage(self, warning: str) -> None:
        self.warnings.append(warning)
        self.damage.append(warning)

    def tell(self) -> None:
        for note in self.notes:
            _log.info("%s", note)
        for warning in self.warnings:
            _log.warning("%s", warning)
            warnings.warn(warning, DataWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 12) -> str:
    words = [" ".join(str(item).split()) for item in items]
    return ", ".join(words[:most]) + ", …" * (len(words) > most)


def extent(shape: Iterable[int]) -> str:
    return " × ".join(map(str, shape))

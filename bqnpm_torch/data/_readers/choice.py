"""Which of a file's time points and stage positions is read. Two are never taken for one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

from bqnpm_torch._files import PathLike
from bqnpm_torch.data._readers.report import Report, listing
from bqnpm_torch.errors import InputError

_WORDS = {"position": "position", "time": "time point"}


class Undecided(InputError):
    """A file offers several values of the setting ``key``, and none was chosen."""

    key: str
    offered: Sequence[int]


@dataclass
class Choice:
    """The user's ``time`` and ``position``, and what else tells the axes of a file apart.

    Attributes:
        views: How many views the angles or directions list, if any are given.
        names_channel: Whether ``variables`` asks for a channel.
        may_be_pair: Whether two planes could be a phase and its amplitude.
        follows: Whether the file only goes with the main one, as a background does. If it has
            one time point or position, that serves for all.
        made: The settings for which the file had an answer.
    """

    time: int | None = None
    position: int | None = None
    views: int | None = None
    names_channel: bool = False
    may_be_pair: bool = True
    follows: bool = False
    report: Report = field(default_factory=Report)
    made: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for key in _WORDS:
            value = getattr(self, key)
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (whole and value >= 0):
                raise InputError(f"{key} must be a whole number, counted from 0; got {value!r}")

    def pick(self, key: str, path: PathLike, offered: Sequence[int], hint: str = "") -> int:
        """Return the one of ``offered`` that the setting ``key`` names."""
        wanted, word = getattr(self, key), _WORDS[key]
        if len(offered) == 1 and (wanted is None or self.follows):
            return offered[0]
        numbers = listing(offered, 6)
        if len(offered) > 2 and offered[-1] - offered[0] == len(offered) - 1:
            numbers = f"{offered[0]} to {offered[-1]}"
        if wanted is None and self.follows:
            raise InputError(
                f"{path} holds {len(offered)} {word}s, but the images that it goes with have "
                "one; save the right one on its own"
            )
        if wanted is None:
            error = Undecided(
                f"{path} holds {len(offered)} {word}s ({numbers}){hint}; set {key}={offered[0]} "
                "or another, or reconstruct them all as a series"
            )
            error.key, error.offered = key, offered
            raise error
        if wanted not in offered:
            raise InputError(f"{path} has no {word} {wanted}, only {numbers}")
        if key not in self.made and len(offered) > 1:
            self.report.notes.append(f"{word.capitalize()} {wanted} of {path}, which has {numbers}")
        self.made.add(key)
        return int(wanted)

    def following(self) -> "Choice":
        """Return the same choice for a file that goes with the main one."""
        report = replace(self.report, notes=[])
        return replace(self, follows=True, report=report, made=set())

    def check_made(self, path: PathLike) -> None:
        """Refuse a ``time`` or ``position`` that the file had no use for."""
        for key in [key for key in _WORDS if key not in self.made]:
            self.pick(key, path, [0])

"""The items of a series: which files, time points and positions there are, and their names."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bqnpm_torch._files import PathLike, as_path
from bqnpm_torch.data._readers.folder import _LABELS
from bqnpm_torch.data._readers.formats import holds_frames
from bqnpm_torch.data._readers.items import items_of
from bqnpm_torch.data._readers.order import by_number
from bqnpm_torch.errors import InputError


@dataclass(frozen=True)
class Item:
    """One measurement.

    Attributes:
        name: Its own in the series, and that of its folder.
        choice: The keywords of ``read_fields`` that pick it from its file.
        position: The number that its file or its path gives the stage position; 0 if none does.
        time: Its place among the items of that position, from 0.
    """

    name: str
    path: Path
    choice: dict[str, Any]
    position: int
    time: int


def find_items(
    data: PathLike | Iterable[PathLike], reading: dict[str, Any], output: Path
) -> list[Item]:
    """Return the items of a pattern in a person's order, or those of a list in its own."""
    if isinstance(data, str | os.PathLike) or not isinstance(data, Iterable):
        paths = _matches(as_path(data), reading, output)
    elif not (paths := [as_path(path).absolute() for path in data]):
        raise InputError("the list of the series' files is empty")
    shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    stems = [path.name if holds_frames(path) else path.stem for path in paths]
    if len(set(map(str.casefold, stems))) < len(stems):
        folders = (path.parts[shared:-1] for path in paths)
        stems = ["_".join([*parts, stem]) for parts, stem in zip(folders, stems, strict=True)]
    if len(set(map(str.casefold, stems))) < len(stems):
        stems = ["_".join(path.parts[shared:]) for path in paths]

    items, times = list[Item](), Counter[int]()
    for path, stem in zip(paths, stems, strict=True):
        choices: list[dict[str, int]] = [{}]
        with suppress(Exception):  # It fails again in its turn, where the cause is recorded.
            choices = items_of(path, **reading)
        labelled = _LABELS["position"].findall("/".join(path.parts[shared:]))
        for choice in choices:
            position = choice.get("position", int(labelled[-1]) if labelled else 0)
            own = [key for key in choice if reading.get(key) is None]
            name = "_".join([stem, *(f"{key[0]}{choice[key]}" for key in own)])
            items.append(Item(name, path, choice, position, times[position]))
            times[position] += 1
    name, count = Counter(item.name.casefold() for item in items).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} items of the series would be named {name}; rename or drop one")
    return items


def named_files(reading: dict[str, Any]) -> list[Path]:
    """Return what the reader's settings may name, such as a background or a table of angles."""
    values = (reading[name] for name in sorted(reading))
    return [as_path(v).resolve() for v in values if isinstance(v, str | os.PathLike) and v]


def _matches(pattern: Path, reading: dict[str, Any], output: Path) -> list[Path]:
    """What exists of the pattern is taken literally, as a folder's name may have brackets."""
    pattern = pattern.absolute()
    root = next(path for path in (pattern, *pattern.parents) if os.path.lexists(path))
    if root == pattern:
        return [pattern]
    found = [
        root / n for n in glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    ]
    # A background may lie among the measurements, and so may the results.
    others = {output.resolve(), *named_files(reading)}
    if root.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} holds the measurements; give the series a folder of its own")
    found = [p for p in found if others.isdisjoint([p.resolve(), *p.resolve().parents])]
    if not found:
        raise InputError(f"no file matches {pattern}")
    return _in_order(found, root)


def _in_order(paths: Sequence[Path], root: Path) -> list[Path]:
    by_name = {path.relative_to(root).as_posix(): path for path in paths}
    try:
        return [by_name[name] for name in by_number(root, list(by_name))]
    except InputError:  # They differ in more than their numbers.
        return [by_name[name] for name in sorted(by_name, key=_natural)]


def _natural(name: str) -> tuple[list[Any], str]:
    parts = re.split("([0-9]+)", os.path.splitext(name)[0].casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

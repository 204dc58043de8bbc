"""A series' folder, through which its processes share the work and a later start goes on.

An item belongs to whoever holds its lock, which the system frees when a process dies. It has ended
once its record is there, which is written last.
"""

import json
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bqnpm_torch._files import atomic
from bqnpm_torch.errors import InputError
from bqnpm_torch.run._folder import check_folder
from bqnpm_torch.run._sameness import difference
from bqnpm_torch.series._items import Item

Record = dict[str, Any]

_VERSION = 1
_RECORD, _BEGUN = "item.json", "begun"


class Ledger:
    """Knows what has become of each item.

    Attributes:
        records: Of the items that have ended, by name. A failure of an earlier start is none.
    """

    def __init__(
        self, root: Path, items: Sequence[Item], settings: dict[str, Any], shared: Sequence[Path]
    ) -> None:
        """``shared`` are the files that every item is read with."""
        if not (root / "items").is_dir():
            check_folder(root, None)
        self.root, self.items, self._settings = root, items, settings
        self.records: dict[str, Record] = {}
        of_all = [number for path in shared for number in _stamp(path)]
        self._stamps = {path: _stamp(path) + of_all for path in {item.path for item in items}}
        self._earlier: set[str] = set()
        for item in items:
            if record := self.read(item):
                self._earlier.add(record["id"])
        for name in "items", ".locks":
            (root / name).mkdir(parents=True, exist_ok=True)
        self.refresh()

    def folder(self, item: Item) -> Path:
        return self.root / "items" / item.name

    def read(self, item: Item) -> Record | None:
        """Return the record that lies in the item's folder, whether or not it still holds."""
        try:
            record = json.loads((self.folder(item) / _RECORD).read_text("utf-8"))
        except (OSError, ValueError):
            return None
        if record["version"] > _VERSION:
            raise InputError(f"{self.root} was written by a newer release; upgrade bqnpm-torch")
        settings = record.pop("settings")
        if is_finished(record) and (changed := difference(settings, self._settings)):
            raise InputError(
                f"{self.root} holds a series with other settings ({changed}); choose another folder"
            )
        return record

    def has_ended(self, item: Item) -> bool:
        if item.name not in self.records and (record := self.read(item)):
            holds = is_finished(record) and record["stamp"] == self._stamps[item.path]
            if holds or record["id"] not in self._earlier:
                self.records[item.name] = record
        return item.name in self.records

    def has_result(self, item: Item) -> bool:
        return self.has_ended(item) and is_finished(self.records[item.name])

    def refresh(self) -> None:
        for item in self.items:
            self.has_ended(item)

    def begin(self, item: Item) -> None:
        """Note an attempt, which only an end wipes out."""
        self.folder(item).mkdir(exist_ok=True)
        (self.folder(item) / _RECORD).unlink(missing_ok=True)
        with (self.folder(item) / _BEGUN).open("ab") as file:
            file.write(b".")

    def attempts(self, item: Item) -> int:
        """Return how often the item was begun without coming to an end."""
        with suppress(OSError):
            return (self.folder(item) / _BEGUN).stat().st_size
        return 0

    def end(self, item: Item, record: Record) -> None:
        record |= {"version": _VERSION, "id": uuid.uuid4().hex, "stamp": self._stamps[item.path]}
        with atomic(self.folder(item) / _RECORD) as scratch:
            scratch.write_text(json.dumps(record | {"settings": self._settings}), "utf-8")
        (self.folder(item) / _BEGUN).unlink(missing_ok=True)
        self.records[item.name] = record

    def lock(self, name: str) -> FileLock:
        return FileLock(self.root / ".locks" / name)

    @contextmanager
    def claim(self, item: Item, seconds: float = 0.0) -> Iterator[bool]:
        """Yield whether the item is still to do, and this process's alone."""
        lock = self.lock(f"{item.name}.item")
        try:
            lock.acquire(timeout=seconds)
        except Timeout:
            yield False
            return
        try:
            yield not self.has_ended(item)
        finally:
            lock.release()


def is_finished(record: Record) -> bool:
    return bool(record["status"] != "failed")


def _stamp(path: Path) -> list[int]:
    """Return the size and the time of a file, or of a folder's files. They spare a look inside."""
    files = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
    with suppress(OSError):
        facts = [file.stat() for file in files or [path]]
        return [sum(each.st_size for each in facts), max(each.st_mtime_ns for each in facts)]
    return []

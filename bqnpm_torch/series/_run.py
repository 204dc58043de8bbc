"""Working through a series, alone or beside other processes."""

import shutil
import time
import warnings
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from bqnpm_torch._files import PathLike, as_path
from bqnpm_torch.data import FieldStack, read_fields
from bqnpm_torch.errors import DataWarning, InputError
from bqnpm_torch.recon._earlier import result_of
from bqnpm_torch.recon.api import _sorted_options, _stated, reconstruct
from bqnpm_torch.run._checkpoint import CHECKPOINT
from bqnpm_torch.run._folder import CONFIG, clear_folder, drop_checkpoint
from bqnpm_torch.run._monitor import counting_bar, silenced
from bqnpm_torch.run._ranks import alone, launched_place
from bqnpm_torch.run._result import Result, read_result
from bqnpm_torch.run._sameness import checksum
from bqnpm_torch.run._saving import saving
from bqnpm_torch.run._signals import collecting_signals, pass_on
from bqnpm_torch.series._items import Item, find_items, named_files
from bqnpm_torch.series._ledger import Ledger, Record, is_finished
from bqnpm_torch.series._store import Store
from bqnpm_torch.series._tables import record_of, rows, write_tables

# The tables are rewritten after every item, as long as that takes under this share of the time.
_BUDGET = 0.01
# An item that was begun so often without an end may be what kills the process. It goes last.
_SUSPECT = 2
_WAIT_SECONDS = 0.2
# A volume that leaves this share of its data unexplained is no start for another.
_MOSTLY_NOISE = 0.5


def reconstruct_series(
    data: PathLike | Iterable[PathLike], *, output: PathLike | None = None, **options: Any
) -> list[dict[str, Any]]:
    """Reconstruct every time point and stage position, each starting from the one before.

    An item that cannot be reconstructed is recorded as ``failed``, and the others go on. A call
    with the same ``output`` goes on where the last one ended. Processes that have the same
    ``output`` at the same time share the items.

    Args:
        data: A pattern such as ``"dish/t*.h5"``, a list of files, or one file. Each file may hold
            several time points and positions.
        output: The series' folder. ``resume`` may name it instead.
        **options: Those of :func:`~bqnpm_torch.recon.reconstruct`, for every item. ``start`` serves
            the first one.

    Returns:
        The rows of ``series.csv``. Each item's own result is in ``output/items/<item>``.
    """
    if not (
        folders := [as_path(p) for p in (output, options.pop("resume", None)) if p is not None]
    ):
        raise InputError("a series needs a folder for its results; set output")
    if folders[0].resolve() != folders[-1].resolve():
        raise InputError(f"a series goes on only in its own folder, which is {folders[-1]}")
    series = _Series(data, folders[0], options)
    try:
        with collecting_signals() as signals, alone(), closing(series):
            series.work(signals)
    finally:
        for number in signals[:1]:
            pass_on(number)
    table = rows(series.ledger)
    for what, names in {
        "failed": [row["item"] for row in table if row["status"] == "failed"],
        "have warnings": [row["item"] for row in table if row["warnings"]],
    }.items():
        if names:
            message = f"{len(names)} of {len(table)} items {what}, such as {names[0]}"
            warnings.warn(f"{message}; see series.csv", DataWarning, stacklevel=2)
    return table


class _Series:
    def __init__(self, data: Any, root: Path, options: dict[str, Any]) -> None:
        self._reading = _sorted_options(FieldStack, options, is_path=True)[-1]
        settings = _stated(options)
        self._options = {name: v for name, v in options.items() if name not in self._reading}
        config, progress = self._options.pop("config", None), self._options.pop("progress", True)
        start = self._options.pop("start", None)
        self._latest: tuple[Item | None, Result | None]
        self._latest = None, None if start is None else result_of(start)
        self._rank, self._size = launched_place()
        self._items = items = find_items(data, self._reading, root)
        self._at = {(item.position, item.time): item for item in items}
        self.ledger = Ledger(root, items, settings, named_files(self._reading))
        if config is not None and self._rank == 0:
            with saving(root / CONFIG) as scratch:
                scratch.write_text(config, encoding="utf-8")
        self._store, self._due = Store(self.ledger), 0.0
        shown = progress and self._rank == 0
        self._bar = counting_bar(len(items), len(self.ledger.records), "items", shown)

    def work(self, signals: list[int]) -> None:
        """Do what no other process has taken. Then wait for theirs, and do it if they die."""
        todo = self._order()
        for item in todo:
            if not signals and self.ledger.attempts(item) < _SUSPECT:
                self._take(item, 0.0)
        while not signals and (todo := [i for i in todo if not self.ledger.has_ended(i)]):
            for item in todo:
                if not signals:
                    self._take(item, _WAIT_SECONDS / len(todo))

    def close(self) -> None:
        self._due = 0.0
        self._report()
        self._bar.close()

    def _order(self) -> list[Item]:
        """Return this rank's own run of time points, and then the others' from their far end."""
        items = sorted(self._items, key=lambda item: (item.position, item.time))
        items = [item for item in items if item.name not in self.ledger.records]
        first, last = (len(items) * rank // self._size for rank in (self._rank, self._rank + 1))
        return items[first:last] + (items[last:] + items[:first])[::-1]

    def _take(self, item: Item, seconds: float) -> None:
        with self.ledger.claim(item, seconds) as is_ours:
            if is_ours and (record := self._attempt(item)):
                self.ledger.end(item, record)
        if is_ours:
            self._report()

    def _attempt(self, item: Item) -> Record | None:
        """Return how the item has ended, unless it was interrupted."""
        began, was = time.perf_counter(), self.ledger.read(item)
        try:
            with silenced():
                stack = read_fields(item.path, **self._reading | item.choice)
                digest = checksum(stack)
                if was and is_finished(was) and was["checksum"] == digest:
                    return was  # Its file was only copied, or has gained time points.
                if was:
                    self._forget(item)
                self.ledger.begin(item)
                result = self._solve(item, stack)
            if result.summary["status"] == "interrupted":
                return None
            if result.summary["status"] == "diverged":
                raise InputError("the run diverged; its steps are too long")
            record: Record = record_of(result) | {"checksum": digest}
            record["warnings"] += self._store.put(item, result)
            if _teaches(record):
                self._latest = item, result
        except Exception as error:  # Whatever one item does, the others are to go on.
            if was and is_finished(was):
                self._store.clear(item)
            self.ledger.folder(item).mkdir(exist_ok=True)
            record = {"status": "failed", "cause": _cause(error)}
        drop_checkpoint(self.ledger.folder(item))
        return record | {"seconds": round(time.perf_counter() - began, 2)}

    def _forget(self, item: Item) -> None:
        self._store.clear(item)
        shutil.rmtree(self.ledger.folder(item))

    def _solve(self, item: Item, stack: FieldStack) -> Result:
        folder = self.ledger.folder(item)
        options = self._options | {"output": folder, "progress": False}
        if (folder / CHECKPOINT).exists():
            with suppress(InputError):  # It may be damaged, or of other data.
                return reconstruct(stack, resume=folder, **options)
        clear_folder(folder)
        return reconstruct(stack, start=self._start(item), **options)

    def _start(self, item: Item) -> Result | None:
        """Return the result of the nearest time point, or else any that knows the instrument."""
        latest, result = self._latest
        near = (self._at.get((item.position, item.time + step)) for step in (-1, 1))
        others = [] if result else [i for i in self._items if i.name in self.ledger.records]
        for other in filter(None, [*near, *others[::-1]]):
            if other is latest:
                break
            if self.ledger.has_result(other) and _teaches(self.ledger.records[other.name]):
                with suppress(InputError):
                    return read_result(self.ledger.folder(other))
        return result

    def _report(self) -> None:
        if (now := time.monotonic()) >= self._due:
            write_tables(self.ledger)
            self._due = now + (time.monotonic() - now) / _BUDGET
        elif not self._bar.disable and self._size > 1:
            self.ledger.refresh()
        records = self.ledger.records.values()
        if failed := sum(not is_finished(record) for record in records):
            self._bar.set_postfix_str(f"{failed} failed", refresh=False)
        self._bar.update(len(records) - self._bar.n)


def _teaches(record: Record) -> bool:
    """A frame that its cell has left holds only noise, and so does its calibration."""
    return bool(record["misfit"] < _MOSTLY_NOISE)


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return text or "out of memory"
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"

"""TIFF stacks: one file of many pages, or a folder with one file per view."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bqnpm_torch._files import decoding
from bqnpm_torch.data._readers import stored
from bqnpm_torch.data._readers.report import extent
from bqnpm_torch.data._readers.stored import Contents, Region, Stored
from bqnpm_torch.data._readers.units import metres
from bqnpm_torch.errors import InputError


def open_file(path: Path, files: ExitStack) -> Contents:
    with _decoding(path):
        file = files.enter_context(tifffile.TiffFile(path))
        return _contents(path, _series(path, file, in_folder=False), file)


def open_folder(folder: Path, names: Sequence[str]) -> Contents:
    """A folder may hold more files than can be open at once, so each is opened as it is read."""

    def reopened(path: Path, index: int, series: Stored) -> Stored:
        def fetch(region: Region) -> np.ndarray:
            with _frame(path) as file:
                return _series(path, file, in_folder=True)[index].fetch(region)

        return replace(series, fetch=fetch)

    parts, per_file = [], set()
    for path in (folder / name for name in names):
        with _frame(path) as file:
            found = _series(path, file, in_folder=True)
        parts += [reopened(path, index, series) for index, series in enumerate(found)]
        per_file.add(sum(series.shape[0] for series in found))
        if parts[-1].shape[1:] != parts[0].shape[1:]:
            sizes = (extent(parts[index].squeezed().shape) for index in (0, -1))
            raise InputError(
                f"the images in {folder} differ in size: {names[0]} has {next(sizes)} pixels, "
                f"and {path.name} {next(sizes)}"
            )
    with _decoding(folder / names[0]), tifffile.TiffFile(folder / names[0]) as file:
        contents = _contents(folder, parts, file)
    if per_file == {2} and contents.images and len(names) > 1:  # Two views each, or two channels.
        for index in range(2):
            contents.variables[f"channel{index + 1}"] = _every_other(contents.images, index)
    return replace(contents, frames=list(names))


def _contents(path: Path, parts: list[Stored], file: tifffile.TiffFile) -> Contents:
    if len({part.shape[1:] for part in parts}) > 1:
        raise InputError(f"the images in {path} differ in size")
    stack = stored.joined(parts)
    count, labels = stack.shape[1], _labels(file)
    contents = Contents({}, views_first=True)
    for index in range(count if count > 1 else 0):
        contents.variables[f"channel{index + 1}"] = channel = _channel(stack, index)
        if len(labels) >= count and labels.count(labels[index]) * count <= len(labels):
            contents.variables[labels[index]] = channel
    if count == 1:
        contents.images = _channel(stack, 0)
    elif count > 2 and file.pages.first.samplesperpixel == count:
        contents.images = _grey(path, stack)
    if sides := _pixel_m(file):
        contents.variables["pixel_size_m"] = stored.held(sides[1])
        contents.pixel_aspect = sides[0] / sides[1]
    if "cf" in (file.imagej_metadata or {}) and stack.dtype.kind != "f":
        contents.warnings.append(
            f"Fiji shows other values than {path} stores, and the stored ones are read; to use "
            "its calibration of the values, convert the images to 32-bit there"
        )
    return contents


def _series(path: Path, file: tifffile.TiffFile, in_folder: bool) -> list[Stored]:
    """Return each series of a file with four axes: views, channels, y, x."""
    found = []
    for series in file.series:
        axes, shape = series.axes, series.shape
        y, x = (axes.index(a) for a in "YX") if {"Y", "X"} <= set(axes) else (None, len(axes) - 1)
        others = [axis for axis, size in enumerate(shape) if size > 1 and axis not in (y, x)]
        channels = [axis for axis in others if axes[axis] in "CS"]
        if len(others) == 2:
            channels = channels or [axis for axis in others if shape[axis] == 2]
        elif channels and channels[0] < x:
            # Writers call the first axis of a plain stack channels, or colours if it is short.
            planes = axes[channels[0]] == "S" and not file.is_shaped
            channels = channels if in_folder and (shape[channels[0]] == 2 or planes) else []
        views = [axis for axis in others if axis not in channels]
        if len(views) > 1 or len(channels) > 1:
            raise InputError(
                f"{path} has the axes {axes}, of {extent(shape)}, and which of them counts the "
                "views is unknown; save one stack with at most one axis of channels"
            )
        order = [next(iter(views), None), next(iter(channels), None), y, x]
        found.append(_pixels(path, file, series).arranged(order))
    if not found:
        raise EOFError("it holds no image")
    return found


def _pixels(path: Path, file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Stored:
    shape, dtype = series.shape, np.dtype(series.dtype)
    # ImageJ describes only the first page of a stack over 4 GB, and the rest follow in a row.
    if series.dataoffset is not None and not series.is_multifile:
        if series.dataoffset + series.nbytes > file.filehandle.size:
            raise EOFError("it ends inside an image")
        outer = [axis for axis, size in enumerate(shape) if size > 1]
        sizes, dtype = [shape[axis] for axis in outer], dtype.newbyteorder(file.byteorder)  # type: ignore[arg-type]
        array = stored.raw(file.filehandle, series.dataoffset, sizes, dtype)
        return array.arranged(outer.index(a) if a in outer else None for a in range(len(shape)))
    split = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) == series.keyframe.size)
    numbers = np.arange(math.prod(shape[:split])).reshape(shape[:split])

    def fetch(region: Region) -> np.ndarray:
        pages = np.asarray(numbers[region[:split]])
        with _decoding(path):
            images = [
                series.asarray(key=int(page)).reshape(shape[split:])[region[split:]].copy()
                for page in pages.flat
            ]
        return np.reshape(images, pages.shape + images[0].shape)

    return stored.lazy(shape, dtype, fetch)


def _channel(stack: Stored, index: int) -> Stored:
    def fetch(at: Region) -> np.ndarray:
        return stack.read(at[0], slice(index, index + 1), *at[1:])[:, 0]

    return _plane_or_stack(stack, fetch)


def _grey(path: Path, stack: Stored) -> Stored:
    def fetch(at: Region) -> np.ndarray:
        colours = stack.read(at[0], slice(3), *at[1:])  # A fourth is the transparency.
        if not all(np.array_equal(colours[:, 0], colours[:, i], equal_nan=True) for i in (1, 2)):
            raise InputError(
                f"{path} is in colour; choose red, green or blue as channel1, 2 or 3, as in "
                "variables={intensity:channel2}"
            )
        return colours[:, 0]

    return _plane_or_stack(stack, fetch)


def _plane_or_stack(stack: Stored, fetch: Callable[[Region], np.ndarray]) -> Stored:
    """A single image has two axes: it is a background, or the views of a 2D sample."""
    images = stored.lazy((stack.shape[0], *stack.shape[2:]), stack.dtype, fetch)
    return images.arranged((1, 2)) if images.shape[0] == 1 else images


def _every_other(images: Stored, first: int) -> Stored:
    def fetch(at: Region) -> np.ndarray:
        pages = range(first, images.shape[0], 2)[at[0]]
        return images.read(slice(pages.start, pages.stop, pages.step), *at[1:])

    return stored.lazy((images.shape[0] // 2, *images.shape[1:]), images.dtype, fetch)


def _ome_pixels(file: tifffile.TiffFile) -> ElementTree.Element | None:
    return ElementTree.fromstring(xml).find(".//{*}Pixels") if (xml := file.ome_metadata) else None


def _labels(file: tifffile.TiffFile) -> list[str]:
    """The channels' names. ImageJ names every page, and its channels vary fastest."""
    if (pixels := _ome_pixels(file)) is not None:
        labels = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    else:
        labels = (file.imagej_metadata or {}).get("Labels", [])
    labels = [label.strip().lower() for label in labels] if isinstance(labels, list) else []
    return labels if all(labels) else []


def _pixel_m(file: tifffile.TiffFile) -> tuple[float, float] | None:
    """The height and width that ImageJ or OME state. A bare resolution tag means nothing."""
    if (pixels := _ome_pixels(file)) is not None:
        axes = "YX" if "PhysicalSizeY" in pixels.attrib else "XX"
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in axes]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in axes]
    else:
        stated, page = file.imagej_metadata or {}, file.pages.first
        sizes = [1 / count if count else 0 for count in page.resolution[::-1]]
        units = [str(stated.get(key, stated.get("unit"))) for key in ("yunit", "unit")]
        # As in ImageJ, pixels per centimetre in the tags beat a unit of µm in the description.
        if page.resolutionunit == tifffile.RESUNIT.CENTIMETER and units[1] == "um":
            units = ["cm", "cm"]
    height, width = (size * (metres(unit) or 0) for size, unit in zip(sizes, units, strict=True))
    return (height, width) if height > 0 and width > 0 else None


@contextmanager
def _frame(path: Path) -> Iterator[tifffile.TiffFile]:
    # Each file of an OME set describes the whole set, and would bring all of it along.
    alone: dict[str, Any] = {"is_mmstack": False}
    with _decoding(path):
        with tifffile.TiffFile(path, **alone) as file:
            if "<UUID" not in (file.ome_metadata or ""):
                yield file
                return
        with tifffile.TiffFile(path, is_ome=False, **alone) as file:
            yield file


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    """On a cut file tifffile only logs, and returns the pages before the cut."""
    complaints = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or re.search("invalid|missing", record.getMessage()):
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    with decoding(path, "a TIFF file"):
        try:
            yield
        finally:
            logger.removeFilter(collect)
        if complaints:
            raise OSError(re.sub(r"<[^>]*>", "", complaints[0]))

"""TIFF stacks: one file of many pages, or a folder with one file per view."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bqnpm_torch._files import decoding
from bqnpm_torch.data._readers.variables import check_fits
from bqnpm_torch.errors import InputError

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_METRES = {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "\\u00B5m": 1e-6, "micron": 1e-6, "mm": 1e-3}


def load(path: Path) -> np.ndarray:
    images = [image for file in _files(path) for image in _series(file, alone=path.is_dir())]
    if len(images) == 1:
        return images[0]
    if len({image.shape for image in images}) > 1:
        raise InputError(f"the images in {path} differ in size")
    check_fits(path, len(images) * images[0].size)
    return np.stack(images) if images[0].ndim == 2 else np.concatenate(images)


def pixel_size_m(path: Path) -> float | None:
    """The calibration that ImageJ or OME metadata state. A bare resolution tag means nothing."""
    with decoding(path, "a TIFF file"), tifffile.TiffFile(_files(path)[0]) as file:
        if file.ome_metadata:
            size = re.search(r'PhysicalSizeX="([^"]+)"', file.ome_metadata)
            stated = re.search(r'PhysicalSizeXUnit="([^"]+)"', file.ome_metadata)
            unit = stated[1] if stated else "µm"
            return float(size[1]) * _METRES[unit] if size and unit in _METRES else None
        unit = (file.imagej_metadata or {}).get("unit")
        return _METRES[unit] / file.pages.first.resolution[0] if unit in _METRES else None


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in (".tif", ".tiff") and not file.name.startswith(".")
    ]
    if not files:
        raise InputError(f"{path} is a folder without TIFF files")
    patterns = {_NUMBER.sub("0", file.stem): file.name for file in sorted(files)}
    if len(patterns) > 1:
        first, second, *_ = patterns.values()
        raise InputError(
            f"{path} mixes names like {first} and {second}, so the order of the views is unknown; "
            "keep one numbered series in a folder"
        )
    # view2 comes before view10.
    return sorted(files, key=lambda file: [float(n) for n in _NUMBER.findall(file.stem)])


def _series(path: Path, alone: bool) -> list[np.ndarray]:
    # Each file of an OME set describes the whole set, and would bring all of it along.
    flags: dict[str, Any] = {"is_ome": False, "is_mmstack": False} if alone else {}
    with (
        decoding(path, "a TIFF file"),
        _raising_on_damage(),
        tifffile.TiffFile(path, **flags) as file,
    ):
        for series in file.series:
            if series.axes.endswith("S") or series.ndim > 3:
                raise InputError(
                    f"{path} has colours or channels (axes {series.axes}); save one grey stack"
                )
            check_fits(path, series.size)
        try:
            return [series.asarray() for series in file.series]
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            raise InputError(
                f"{path} is compressed in a way that needs `pip install imagecodecs`; "
                "or save it uncompressed"
            ) from error


@contextmanager
def _raising_on_damage() -> Iterator[None]:
    """On a cut file tifffile only logs, and returns the pages before the cut."""
    complaints = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid" in record.getMessage():
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if complaints:
        raise OSError(re.sub(r"<[^>]*>", "", complaints[0]))

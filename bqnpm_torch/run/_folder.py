"""A run's output folder."""

import csv
import json
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bqnpm_torch.errors import InputError
from bqnpm_torch.run._checkpoint import CHECKPOINT
from bqnpm_torch.run._drawings import drawings
from bqnpm_torch.run._result import Result, Review, write_result
from bqnpm_torch.run._saving import newest, rescue, saving
from bqnpm_torch.run._slices import strip

CONFIG, TILES = "config.yaml", "tiles"
PNG: dict[str, Any] = {"format": "png", "compress_level": 1}
_PRODUCTS = (
    "result.h5",
    "result.ome.tif",
    "extinction.ome.tif",
    "slices.png",
    "fit.png",
    "calibration.png",
    "pupil.png",
    "misfit_per_view.csv",
    "misfit_per_view.png",
    "objects.csv",
    "history.csv",
    "summary.json",
)
_OF_AN_OBJECT = "dry_mass_pg", "volume_um3", "mean_index", "z_um", "y_um", "x_um", "cut"
_VERSION = 1
_PREVIEW_HEIGHT = 256


def check_folder(folder: Path, resume: Path | None) -> None:
    """Refuse a folder that holds a run, unless that is the run to go on with."""
    if (folder / "series.csv").exists():
        raise InputError(f"{folder} already holds a series; choose another folder")
    in_place = resume is not None and resume.resolve() == folder.resolve()
    if not in_place and any((folder / name).exists() for name in (*_PRODUCTS, CHECKPOINT)):
        raise InputError(
            f"{folder} already holds a run; choose another folder, or go on with resume={folder}"
        )


def clear_folder(folder: Path) -> None:
    """Remove what an abandoned run has left, so that a new one can begin there."""
    drop_checkpoint(folder)
    for name in _PRODUCTS:
        (folder / name).unlink(missing_ok=True)


def drop_checkpoint(folder: Path) -> None:
    shutil.rmtree(folder / TILES, ignore_errors=True)
    (folder / CHECKPOINT).unlink(missing_ok=True)


def prepare_folder(folder: Path, config: str | None) -> None:
    """Save the config, having copied any results of a resumed run to ``earlier/N``."""
    if (folder / "result.h5").exists():
        aside = next(p for n in count(1) if not (p := folder / "earlier" / str(n)).exists())
        aside.mkdir(parents=True)
        for name in (*_PRODUCTS, CONFIG):
            if (folder / name).exists():
                with saving(aside / name) as scratch:
                    shutil.copy2(newest(folder / name), scratch)
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(f".{CHECKPOINT}.*.partial"):  # Of a run killed as it was saving.
        with suppress(OSError):
            leftover.unlink()
    if config is not None:
        with saving(folder / CONFIG) as scratch:
            scratch.write_text(config, encoding="utf-8")


def write_preview(folder: Path, volume: np.ndarray) -> None:
    """Write three planes through the sample in a rough volume."""
    folder.mkdir(parents=True, exist_ok=True)
    picture = strip(volume)
    zoom = max(1, _PREVIEW_HEIGHT // picture.height)
    with saving(folder / "preview.png") as scratch:
        picture.resize((zoom * picture.width, zoom * picture.height)).save(scratch, **PNG)


def write_products(folder: Path, result: Result, review: Review) -> None:
    """Write every file of a result, the volume first and the summary last."""
    if moved := rescue(folder / "result.h5", lambda path: write_result(path, result)):
        result.summary["warnings"] += moved
    _write_tiff(folder / "result.ome.tif", "refractive index", result.refractive_index, result)
    if result.extinction is not None:
        _write_tiff(folder / "extinction.ome.tif", "extinction", result.extinction, result)
    misfits = zip(result.view_numbers, result.misfit_per_view.tolist(), strict=True)
    write_table(folder / "misfit_per_view.csv", ("view", "misfit"), misfits)
    if (objects := result.summary.get("objects")) is not None:
        write_objects(folder, [{"object": number} | each for number, each in enumerate(objects)])
    for name, picture in drawings(result, review):
        with saving(folder / name) as scratch:
            picture.save(scratch, **PNG)
    write_history(folder, result.history)
    with saving(folder / "summary.json") as scratch:
        scratch.write_text(json.dumps({"version": _VERSION} | result.summary, indent=2) + "\n")


def write_history(folder: Path, history: list[dict[str, float]]) -> None:
    header = list(dict.fromkeys([*(name for row in history for name in row), "snr_db"]))
    write_table(folder / "history.csv", header, ([*map(row.get, header)] for row in history))


def write_objects(folder: Path, objects: list[dict[str, Any]], first: Sequence[str] = ()) -> None:
    header = (*first, "object", *_OF_AN_OBJECT)
    write_table(folder / "objects.csv", header, ([row[n] for n in header] for row in objects))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with saving(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _write_tiff(path: Path, name: str, volume: np.ndarray, result: Result) -> None:
    """ImageJ has no float64, and reads the voxel size from OME's fields or the resolution tags."""
    volume, micrometres = volume.astype(np.float32, copy=False), result.voxel_size_m * 1e6
    axes = "ZYX"[-volume.ndim :]
    metadata: dict[str, Any] = {"axes": axes, "Name": name}
    for axis, step_m in zip(axes, result.spacing_m, strict=True):
        metadata |= {f"PhysicalSize{axis}": step_m * 1e6, f"PhysicalSize{axis}Unit": "µm"}
    with saving(path) as scratch:
        tifffile.imwrite(
            scratch,
            volume,
            ome=True,
            photometric="minisblack",
            metadata=metadata,
            resolution=(1e4 / micrometres, 1e-2 / result.spacing_m[-2]),
            resolutionunit="CENTIMETER",
        )

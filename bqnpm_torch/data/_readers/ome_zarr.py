"""Zarr folders: OME-Zarr images, plates and collections, or plain arrays under our names."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from bqnpm_torch.data._readers import hyperstack
from bqnpm_torch.data._readers.choice import Choice
from bqnpm_torch.data._readers.hyperstack import Hyperstack
from bqnpm_torch.data._readers.report import Report
from bqnpm_torch.data._readers.stored import Contents, Region, Stored, held, lazy, not_numbers
from bqnpm_torch.data._readers.units import metres
from bqnpm_torch.errors import InputError

_LETTERS = {"time": "T", "channel": "C"}
_BAD_METADATA = AttributeError, LookupError, TypeError, ValueError


def open_store(path: Path, choice: Choice) -> Contents:
    root = zarr.open(store=LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        if isinstance(array := _array(root, choice.report), str):
            raise InputError(f"{path} is {array}; save plain numbers")
        return Contents({}, "Zarr", images=array)
    if not (images := _images(root)):
        return _plain(path, root, choice.report)
    stacks = {number: _stack(image, choice.report) for number, image in enumerate(images)}
    number, stack = hyperstack.chosen(path, stacks, choice)
    if len(images) > 1:
        choice.report.notes.append(f"The image is {images[number].path}")
    labels, pixel_m = [], None
    with suppress(*_BAD_METADATA):
        labels = [str(one["label"]) for one in _ome(images[number])["omero"]["channels"]]
    with suppress(*_BAD_METADATA):
        pixel_m = _pixel_m(_ome(images[number])["multiscales"][0])
    contents = hyperstack.contents(path, stack, labels, pixel_m=pixel_m)
    contents.kind = "OME-Zarr"
    return contents


def _ome(group: zarr.Group) -> Mapping[str, Any]:
    """From version 0.5 on, the metadata lie under one key."""
    attributes: dict[str, Any] = dict(group.attrs)
    return attributes.get("ome", attributes)


def _images(group: Any) -> list[zarr.Group]:
    """Return an image, a well's fields of view, a plate's, or what bioformats2raw converted."""
    stated = _ome(group)
    if "multiscales" in stated:
        return [group]
    if "plate" in stated:
        names = [well["path"] for well in stated["plate"]["wells"]]
    elif "well" in stated:
        names = [image["path"] for image in stated["well"]["images"]]
    else:
        names = sorted((name for name in group.group_keys() if name.isdecimal()), key=int)
    return [image for name in names if name in group for image in _images(group[name])]


def _stack(image: Any, report: Report) -> Hyperstack:
    """Return the first of the resolutions, which is the finest."""
    scales = _ome(image)["multiscales"][0]
    node = image[scales["datasets"][0]["path"]]
    if isinstance(array := _array(node, report), str):
        raise ValueError(f"its image is {array}")
    letters = "".join(_letter(axis) for axis in _axes(scales))
    if len(letters) != node.ndim or not {"Y", "X"} <= set(letters):
        letters = "TCZYX"[-node.ndim :]  # Before version 0.3 the axes were fixed.
    order = sorted(range(node.ndim), key=lambda axis: "YX".find(letters[axis]))
    return Hyperstack("".join(letters[axis] for axis in order), array.arranged(order))


def _axes(scales: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Version 0.3 has only their names, and 0.6 lists them in a coordinate system."""
    axes = scales.get("axes") or scales.get("coordinateSystems", [{}])[0].get("axes", [])
    return [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]


def _letter(axis: Mapping[str, Any]) -> str:
    name = str(axis.get("name")).upper()
    if name in ("P", "POSITION"):
        return "R"
    return _LETTERS.get(axis.get("type", ""), name if name in tuple("TCZYX") else "Q")


def _pixel_m(scales: Mapping[str, Any]) -> tuple[float, float] | None:
    """A scale means nothing without a unit, nor if it is 1, which writers put for unknown."""
    axes = _axes(scales)
    steps = [*scales["datasets"][0]["coordinateTransformations"]]
    steps += scales.get("coordinateTransformations", []) if "axes" in scales else []
    factors = np.prod([step["scale"] for step in steps if step["type"] == "scale"], axis=0)
    sides = {_letter(axis): (factors[n], axis.get("unit", "")) for n, axis in enumerate(axes)}
    height, width = (
        float(size) * (metres(unit) or 0) for size, unit in map(sides.__getitem__, "YX")
    )
    return (height, width) if height > 0 and width > 0 and sides["X"][0] != 1 else None


def _plain(path: Path, root: zarr.Group, report: Report) -> Contents:
    contents = Contents({}, "Zarr")
    for name, node in sorted(root.members(max_depth=None), key=lambda member: member[0]):
        if isinstance(node, zarr.Array):
            contents.variables[name] = _array(node, report)
    if not contents.variables:
        raise InputError(f"{path} is a Zarr group without any array; was it copied whole?")
    for name, value in root.attrs.items():
        with suppress(ValueError):  # Ragged lists.
            contents.variables.setdefault(name, held(value))
    return contents


def _array(node: Any, report: Report) -> Stored | str:
    """Zarr gives a chunk that was lost, or never written, its fill value without a word."""
    folder, dtype = Path(node.store.root, node.path), np.dtype(node.dtype)
    warning = (
        f"{folder} lacks some of its chunks, which were read as {node.fill_value}; unless the "
        "images are blank there, the acquisition was stopped or the copy is incomplete"
    )

    def fetch(region: Region) -> np.ndarray:
        files = [
            {index // step for index in range(size)[cut]}
            for size, step, cut in zip(node.shape, node.shards or node.chunks, region, strict=True)
        ]
        names = map(node.metadata.encode_chunk_key, itertools.product(*files))
        is_news = node.ndim > 1 and warning not in report.warnings
        if is_news and not all((folder / name).exists() for name in names):
            report.warn_of_damage(warning)
        return np.asarray(node[region])

    return not_numbers(dtype) or lazy(node.shape, dtype, fetch)

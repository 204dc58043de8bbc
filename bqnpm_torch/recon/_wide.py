"""A frame that is too wide to be solved whole: one calibration, and then tile by tile."""

import dataclasses
import logging
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bqnpm_torch.data import FieldStack
from bqnpm_torch.errors import DataWarning, InputError
from bqnpm_torch.recon._earlier import Earlier, result_of
from bqnpm_torch.recon._joining import Part, joined, part_of
from bqnpm_torch.recon._layout import plan_grid
from bqnpm_torch.recon._tiling import Box, Tile, Tiling, cut_out, margin_for
from bqnpm_torch.recon._wide_background import background_left, without_background
from bqnpm_torch.recon.measured import _layout
from bqnpm_torch.recon.options import RunOptions
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.run._checkpoint import RunState
from bqnpm_torch.run._folder import TILES, check_folder, prepare_folder, write_products
from bqnpm_torch.run._memory import default_subsets, free_on, needed_bytes
from bqnpm_torch.run._monitor import counting_bar, silenced
from bqnpm_torch.run._ranks import Ranks, alone
from bqnpm_torch.run._result import Result, Review, read_result, write_result
from bqnpm_torch.run._sameness import checksum, difference
from bqnpm_torch.run._saving import rescue
from bqnpm_torch.run._signals import collecting_signals, pass_on

_log = logging.getLogger(__name__)

# A frame of more pixels is tiled on any machine.
_MOST_PIXELS = 768**2
# In pixels: the widths of a tile, of which the first that fits is taken; that of the part which is
# calibrated on; and the depth of a volume for which none is stated.
_WIDTHS, _REFERENCE, _DEPTH = (256, 192, 128), 160, 128


@dataclasses.dataclass(frozen=True)
class Plan:
    """The tiles, and the result's grid."""

    tiling: Tiling
    shape: tuple[int, ...]
    voxel_size_m: float


def plan_tiles(
    stack: FieldStack, settings: Settings, run: RunOptions, posing: dict[str, Any]
) -> Plan | None:
    """Return ``None`` for a frame that fits whole, or that cannot be tiled."""
    frame, name = stack.field.shape[1:], settings.model.name
    if run.resume is not None:
        tiled = Path(run.resume, TILES).is_dir()  # Another checkpoint may be long to read.
        saved = RunState.load(Path(run.resume), "cpu").tiles if tiled else None
        return Plan(Tiling(**saved.pop("tiling")), **saved) if saved else None
    scanned = stack.illumination is not None and stack.intensity is None and len(frame) == 2
    if not scanned or hasattr(settings.model, "source") or max(frame) <= min(_WIDTHS):
        return None
    shape, voxel_m, depth_m = map(posing.get, ("shape", "voxel_size_m", "depth_m"))
    grid = plan_grid(stack, name, shape, voxel_m, depth_m)
    voxel = grid.voxel_size_m / stack.pixel_size_m
    whole = max(voxel, 1 / voxel)
    if abs(whole - round(whole)) > 1e-6 or not np.allclose(np.divide(frame, voxel), grid.shape[1:]):
        return None

    device, thick = torch.device(settings.device), _layout(settings, grid, None, None, stack).thick

    def fits(depth: int, pixels: list[int]) -> bool:
        size, views = (depth, *(round(n / voxel) for n in pixels)), len(stack.field)
        data_bytes = 16 * settings.dtype.itemsize * views * math.prod(pixels)
        count, kind = run.n_subsets or default_subsets(size, views), (name, settings.dtype, device)
        return needed_bytes(size, count, data_bytes, *kind, views, thick) <= free_on(device)

    if math.prod(frame) <= _MOST_PIXELS and fits(grid.shape[0], list(frame)):
        return None
    depth = grid.shape[0] if shape or depth_m else min(grid.shape[0], round(_DEPTH / voxel))
    widest = next((w for w in _WIDTHS if fits(depth, [min(w, n) for n in frame])), _WIDTHS[-1])
    return Plan(Tiling(frame, widest, voxel), (depth, *grid.shape[1:]), grid.voxel_size_m)


class Wide:
    """Solves a frame by its ``plan``.

    Args:
        solve: Called with a stack and the options of ``reconstruct``, it solves that whole.
        stated: A description of those ``options`` that shape the volume.
    """

    def __init__(
        self,
        stack: FieldStack,
        plan: Plan,
        solve: Callable[..., Result],
        options: dict[str, Any],
        settings: Settings,
        run: RunOptions,
        stated: dict[str, Any],
    ) -> None:
        self._plan, self._solve, self._run, self._ranks = plan, solve, run, Ranks()
        self._options = options | dict.fromkeys(("output", "resume", "config", "depth_m"))
        self._options |= {"voxel_size_m": plan.voxel_size_m, "progress": False}
        self._settings = settings
        self._folder = None if run.output is None else Path(run.output)
        self._signals: list[int] = []
        self._ranks.from_leader(lambda: self._open(stated | {"the data": checksum(stack)}))
        self._stack, self._background = (
            without_background(stack) if options.get("calibrate", True) else (stack, {})
        )
        self._box = plan.tiling.fullest(self._stack, min(_REFERENCE, plan.tiling.widest))

    def result(self) -> Result:
        try:
            with collecting_signals() as self._signals:
                reference = self._ranks.from_leader(self._reference)
                if self._background:
                    self._refine_background(reference)
                index, extinction, parts = self._tiles(reference)
        finally:
            for number in self._signals[:1]:
                pass_on(number)
        increment = self._run.refractive_increment
        result = joined(reference, self._background, index, extinction, parts, increment)
        if self._margin(reference) > self._plan.tiling.widest // 2:
            result.summary["warnings"].append(
                "the sample lies so far from the focus that its light strays beyond the tiles' "
                "overlap, and seams may show; check focus_m, or raise binning"
            )
        if self._folder is not None and self._ranks.leads:
            write_products(self._folder, result, Review())
        for message in result.summary["warnings"]:
            warnings.warn(message, DataWarning, stacklevel=3)
        return result

    def _open(self, stated: dict[str, Any]) -> None:
        resume = None if self._run.resume is None else Path(self._run.resume)
        if resume and (changed := difference(RunState.load(resume, "cpu").posed, stated)):
            raise InputError(f"cannot resume: {changed}")
        if self._folder is not None:
            check_folder(self._folder, resume)
            prepare_folder(self._folder, self._run.config)
            for stale in () if resume else (self._folder / TILES).glob("*.h5"):
                stale.unlink()
            (self._folder / TILES).mkdir(exist_ok=True)
            RunState(posed=stated, tiles=dataclasses.asdict(self._plan)).save(self._folder)

    def _reference(self) -> Result:
        """Calibrate on a part of the frame, which also finds the coverslip and the strength."""
        tiling, box, options = self._plan.tiling, self._box, {}
        _log.info("The frame is solved in tiles, with the calibration of %s", _named(box))
        if (start := self._options.get("start")) is not None:
            earlier = result_of(start)
            if earlier.refractive_index.shape == self._plan.shape:
                earlier = _cropped(earlier, tiling.voxels(box))
            options["start"] = earlier
        return self._solved("reference", box, options)

    def _refine_background(self, reference: Result) -> None:
        stack, found = self._stack, self._background
        left = background_left(cut_out(stack, self._box), Earlier.of(reference))
        stack.field[:] *= np.exp(-left)  # It is a copy of the caller's.
        if "offset_rad" in found:
            found["offset_rad"] = [round(each + left.imag, 5) for each in found["offset_rad"]]
        if "gain" in found:
            found["gain"] = [round(each * math.exp(left.real), 5) for each in found["gain"]]

    def _tiles(self, reference: Result) -> tuple[np.ndarray, np.ndarray | None, list[Part]]:
        """Return the whole contrast, and what each tile has to say. Each rank solves a share."""
        earlier = Earlier.of(reference, binding=True)
        ranks, summary = self._ranks, reference.summary
        tiles = self._plan.tiling.tiles(self._margin(reference))
        absorbs = reference.extinction is not None
        options: dict[str, Any] = {"start": earlier, "absorption": absorbs}
        options["model"] = dataclasses.replace(self._settings.model, name=summary["models"][-1])
        if "smoothing" in summary:  # It has been searched for.
            options["smoothing"] = summary["smoothing"]
        dtype, parts = reference.refractive_index.dtype, []
        volumes = [np.zeros(self._plan.shape, dtype) for _ in range(1 + absorbs)]
        own = list(enumerate(tiles))[ranks.rank :: ranks.size]
        with counting_bar(len(own), 0, "tiles", self._run.progress and ranks.leads) as bar:
            for number, tile in own:
                result = self._solved(str(number), tile.box, options)
                self._add(volumes, tile, result)
                stack = cut_out(self._stack, tile.box)
                parts.append(part_of(number, _named(tile.box), stack, result))
                bar.update()
        parts = sorted(part for share in ranks.gather(parts) for part in share)
        device = self._settings.device
        for plane in (p for v in volumes for p in v) if ranks.size > 1 else ():
            plane[:] = ranks.sum(torch.as_tensor(plane, device=device)).cpu().numpy()
        volumes[0] += reference.medium_index
        return volumes[0], volumes[1] if absorbs else None, parts

    def _margin(self, reference: Result) -> int:
        return margin_for(self._stack, Earlier.of(reference).level.z_range_m)

    def _add(self, volumes: list[np.ndarray], tile: Tile, result: Result) -> None:
        place, weights = self._plan.tiling.voxels(tile.box), np.outer(*tile.weights)
        contrast = result.refractive_index - result.refractive_index.dtype.type(result.medium_index)
        for volume, part in zip(volumes, (contrast, result.extinction), strict=False):
            volume[:, *place] += part * weights

    def _solved(self, name: str, box: Box, options: dict[str, Any]) -> Result:
        if self._run.resume and (saved := Path(self._run.resume, TILES, f"{name}.h5")).exists():
            result = read_result(saved)
        else:
            shape = self._plan.shape[0], *(s.stop - s.start for s in self._plan.tiling.voxels(box))
            options = self._options | options | {"shape": None}
            options["depth_m"] = shape[0] * self._plan.voxel_size_m
            with alone(), silenced():
                result = self._solve(cut_out(self._stack, box), **options)
        if self._signals or result.summary["status"] == "interrupted":
            raise KeyboardInterrupt  # Half a frame is no result.
        if self._folder and not (path := self._folder / TILES / f"{name}.h5").exists():
            rescue(path, lambda to: write_result(to, result))
        return result


def _named(box: Box) -> str:
    return ", ".join(
        f"{axis} = {s.start} to {s.stop - 1}" for axis, s in zip("yx", box, strict=True)
    )


def _cropped(result: Result, box: Box) -> Result:
    extinction = None if result.extinction is None else result.extinction[:, *box]
    index = result.refractive_index[:, *box]
    return dataclasses.replace(result, refractive_index=index, extinction=extinction)

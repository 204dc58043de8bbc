"""Contrast errors under an instrument's faults, without calibration and with it.

    python -m benchmarks.faults [exact 3d fdtd hl60] [--folder FOLDER] [--without]

``FOLDER`` holds the archives that ``odtbrain_data.py`` names. "Without" is ``calibrate=false
absorption=false refine_focus=false``; a star marks a run that warns. Each part takes a few minutes.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks._scattering import print_table
from benchmarks.beads import Bead
from benchmarks.instrument import faulty, spoiled
from benchmarks.odtbrain_data import load_fdtd_2d, load_fdtd_3d, load_hl60
from bqnpm_torch.data import FieldStack, select_views
from bqnpm_torch.errors import DataWarning, InputError
from bqnpm_torch.recon import Result, reconstruct

_SPHERE = Bead(((0.7, 1.375), (1.5, 1.355)), (0.4, 0.2, 0.5), pixels=48, n_views=20)
_LIGHT = {"offsets": 3.14, "ramps": 0.5, "flicker": 0.1}
_ALL = _LIGHT | {"jitter": 1, "dark": 3, "hot": 1}
#: Each fault, for a rotating sample (r), a scanned beam (s), and only in 3D (3).
_FAULTS = {
    "None": ("rs", {}),
    "The axis is 2 pixels off": ("r", {"axis": 2}),
    "The axis leans by 3°": ("r3", {"roll": 3}),
    "Frames jitter by 1 pixel": ("rs", {"jitter": 1}),
    "Frames drift by ±2 pixels": ("rs", {"drift": 2}),
    "Any phase offset, ramps of 0.5 rad, 10% flicker": ("rs", _LIGHT),
    "One ramp of 1 rad in every frame": ("rs", {"ramp": 1}),
    "An aberration of 0.4 rad rms": ("rs", {"pupil": 0.4}),
    "The focus is 1 µm off": ("r", {"focus": 1}),
    "Each angle or direction is about 3° off": ("rs", {"angles": 3}),
    "Those errors, and ramps of 0.5 rad": ("rs", {"angles": 3, "ramps": 0.5}),
    "The cone is 3° wider than stated": ("s", {"cone": 3}),
    "A dark, an empty and a stray frame": ("rs", {"dark": 3, "empty": 9, "stray": 17}),
    "A hot pixel and a speck of dust per frame": ("rs", {"hot": 1, "dust": 1}),
    "Absorption, Im n = 0.01": ("rs", {"absorption": 0.01}),
    "Light, jitter, a dark frame and hot pixels at once": ("rs", _ALL),
    "The angles' sign is reversed": ("rs", {"span": -1}),
    "The images are cropped to 28 pixels": ("rs", {"crop": 28}),
}
_OFF = {"calibrate": False, "absorption": False}


def both(
    stack: FieldStack, error: Callable[[Result], float], without: bool = True, **off: bool
) -> str:
    def cell(**options: bool) -> str:
        try:
            result = reconstruct(stack, progress=False, **options)
        except InputError:
            return "refused"
        return f"{error(result):.3f}" + "\\*" * bool(result.summary["warnings"])

    return f"{cell(**_OFF, **off)} → {cell()}" if without else cell()


def exact_rows(turning: Bead, cone_deg: float, without: bool) -> Iterator[list[str]]:
    beads = {"r": turning, "s": turning.but(cone_deg=cone_deg)}
    for name, (kinds, faults) in _FAULTS.items():
        if "3" not in kinds or turning.ndim == 3:
            cells = (
                both(faulty(bead, **faults), bead.error, without, refine_focus=False)
                if kind in kinds
                else "–"
                for kind, bead in beads.items()
            )
            yield [name, *cells]


def fdtd_rows(folder: Path) -> Iterator[list[str]]:
    """The focus is refined in both runs, since the stated one is off."""
    for name, load, step in ("2D, 100 views", load_fdtd_2d, 1), ("3D, 20 views", load_fdtd_3d, 9):
        data = load(folder)
        stack = select_views(data.stack, step)
        faulted = reconstruct(spoiled(stack, axis=4, **_ALL), progress=False)
        clean = both(stack, lambda result, data=data: data.error(result.refractive_index))
        yield [name, clean, f"{data.error(faulted.refractive_index):.3f}"]


def hl60_rows(folder: Path) -> Iterator[list[object]]:
    """Every other view is read, and a seventh of those is withheld."""
    stack = select_views(load_hl60(folder), 2)
    runs = {"nothing": _OFF | {"refine_focus": False}, "the focus": _OFF, "everything": {}}
    for name, options in runs.items():
        start = time.perf_counter()
        summary = reconstruct(stack, progress=False, holdout=1 / 7, **options).summary
        found = ", ".join(summary["calibration"]["corrected"])
        misfits = (f"{summary[key]:.2%}" for key in ("misfit", "holdout_misfit"))
        seconds = f"{time.perf_counter() - start:.0f}"
        yield [name, *misfits, f"{summary['focus_m'] * 1e6:.2f}", found or "nothing", seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["exact"])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--without", action="store_true", help="also run beads uncalibrated")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    tables = {
        "exact": (
            ["Fault", "2D, rotating", "2D, scanned"],
            exact_rows(Bead(), 50, arguments.without),
        ),
        "3d": (
            ["Fault", "3D, rotating", "3D, scanned"],
            exact_rows(_SPHERE, 45, arguments.without),
        ),
        "fdtd": (["FDTD", "Clean", "With faults"], fdtd_rows(arguments.folder)),
        "hl60": (
            ["Calibrated", "Fitted views", "Withheld views", "Focus, µm", "Found", "Seconds"],
            hl60_rows(arguments.folder),
        ),
    }
    for part in arguments.parts:
        print_table(*tables[part])


if __name__ == "__main__":
    main()

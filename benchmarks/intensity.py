"""Reconstructions from intensities alone: of exact beads and rods, and of four measured sets.

    python -m benchmarks.intensity bead
    python -m benchmarks.intensity strong
    python -m benchmarks.intensity oils FOLDER
    python -m benchmarks.intensity waveguide FOLDER [--beside CHECKOUT]
    python -m benchmarks.intensity blood FOLDER
    python -m benchmarks.intensity algae FOLDER [--keep RUN]
    python -m benchmarks.intensity race FOLDER --beside CHECKOUT

``FOLDER`` holds one set, as docs/led-arrays.md describes it. ``race`` is on the algae.
"""

import argparse
import itertools
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from benchmarks._beam_propagation import BeamPropagation
from benchmarks._commands import ROOT
from benchmarks._scattering import print_table
from benchmarks.beads import Bead
from benchmarks.instrument import faulty
from bqnpm_torch.data import FieldStack, read_fields
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.recon import Result, Settings, measured_problem, read_result, reconstruct
from bqnpm_torch.run._checkpoint import RunState

OPTICS = {
    "wavelength_m": 630e-9,
    "pixel_size_m": 6.5e-6 / 10.07,
    "medium_index": 1.33,
    "na": 0.25,
    "focus_m": -53.2e-6,
}
DEPTH_M, SLICES, BORDER, PASSES = 166e-6, 25, 24, 5
OF_BEADS = {"wavelength_m": 532e-9, "pixel_size_m": 0.1305e-6, "na": 0.86}
POLYSTYRENE, CORE_M = 1.596, 4e-6
DELAYS = 1, 2, 3, 4, 6, 8, 10, 12, 16


def from_the_rim(bead: Bead, share: float = 0.995) -> Bead:
    """Return the bead under a cone of beams at this ``share`` of the aperture."""
    return bead.but(cone_deg=float(np.rad2deg(np.arcsin(share * bead.na / bead.medium))))


def with_delay(bead: Bead, rad: float, radius: float = 2.2) -> Bead:
    """Return a uniform bead that delays the light through its centre by so much."""
    return bead.but(layers=((radius, bead.medium + rad * bead.wavelength / (4 * np.pi * radius)),))


def on_cubes(volume: np.ndarray, spacing_m: tuple[float, ...]) -> np.ndarray:
    """Interpolate along z, so that thick slices are judged against the same truth as cubes."""
    count, aspect = volume.shape[-1], spacing_m[0] / spacing_m[-1]
    z = (np.arange(count) - (count - 1) / 2) / aspect + (len(volume) - 1) / 2
    return make_interp_spline(np.arange(len(volume)), volume, k=1)(z.clip(0, len(volume) - 1))


def contrast_error(bead: Bead, result: Result) -> float:
    volume = on_cubes(result.refractive_index, result.spacing_m)
    truth = bead.truth(volume.shape, result.voxel_size_m).real
    return float(np.linalg.norm(volume - truth) / np.linalg.norm(truth - bead.medium))


def bead_rows() -> Iterator[list[object]]:
    bead = from_the_rim(Bead(centre=(0.0, 0.3, -0.2), na=1.0))
    fields = bead.fields()
    for name, stack in {
        "Intensities": bead.stack(intensity=np.abs(fields) ** 2),
        "Intensities, behind 0.4 rad rms of aberration": bead.stack(
            intensity=np.abs(faulty(bead, pupil=0.4).field) ** 2
        ),
        "The same complex fields": bead.stack(field=fields),
        "Complex fields of the same beams, at NA 1.2": bead.but(na=1.2).stack(),
    }.items():
        start = time.process_time()
        result = reconstruct(stack, progress=False, monitor_every=0)
        figures = contrast_error(bead, result), result.summary["misfit"]
        yield [name, *(f"{value:.3f}" for value in figures), f"{time.process_time() - start:.0f}"]


def strong_rows() -> Iterator[list[object]]:
    rod = Bead(centre=(0.5, 0.3), pixel=0.13, wavelength=0.532, na=0.95, n_views=16)
    ball = Bead(centre=(0.0, 0.3, -0.2), pixels=48, na=0.8, n_views=6)
    for (name, bead), rad in itertools.product({"Rod": rod, "Ball": ball}.items(), DELAYS):
        bead = from_the_rim(with_delay(bead, rad))
        stack = bead.stack(intensity=np.abs(bead.fields()) ** 2)
        result = reconstruct(stack, progress=False, monitor_every=0)
        said = "; ".join(re.split("[:,;]", text)[0] for text in result.summary["warnings"])
        yield [name, rad, f"{contrast_error(bead, result):.2f}", said]


def oil_rows(folder: Path) -> Iterator[list[object]]:
    for path in sorted(folder.glob("oil_*")):
        oil, start = float(path.name.removeprefix("oil_")), time.process_time()
        known = OF_BEADS | {"illumination": path / "beams.csv", "medium_index": oil}
        result = reconstruct(path, **known, progress=False, monitor_every=0)
        shares = (result.refractive_index - oil) / (POLYSTYRENE - oil)
        places = np.indices(shares.shape).T * result.spacing_m
        distance = np.linalg.norm(places - places[shares.T > 0.5].mean(0), axis=-1)
        core, summary = shares.T[distance < CORE_M], result.summary
        figures = core.mean(), *np.percentile(core, [5, 95]), summary["misfit"]
        costs = f"{summary['weight']:.1e}", f"{time.process_time() - start:.0f}"
        yield [oil, *(f"{value:.2f}" for value in figures), *costs, len(summary["warnings"])]


def waveguide_rows(folder: Path, other: Path, scratch: Path) -> Iterator[list[object]]:
    known = {"path": folder / "waveguide.npz", "min_index": 1.5}
    # Other code may need the authors' depth.
    runs = [("The other checkout", other.resolve(), {"depth_m": 20e-6})] * (other != ROOT)
    for name, root, more in *runs, ("This one", ROOT, {}):
        usage = _command(root, known | more, [*range(6, 46, 6)], run := scratch / name[:4].strip())[
            1
        ]
        result = read_result(run)
        contrast = result.refractive_index - result.medium_index
        middle = contrast.max(0).argmax()
        beside = np.abs(np.arange(contrast.shape[1]) - middle) * result.voxel_size_m > 1e-6
        extremes = contrast[:, ~beside].min(), contrast.max(), np.abs(contrast[:, beside]).max()
        figures = f"{result.summary['holdout_misfit']:.3f}", *(f"{v:.4f}" for v in extremes)
        yield [name, *figures, f"{usage.ru_utime + usage.ru_stime:.0f}"]


def blood_rows(folder: Path) -> Iterator[list[object]]:
    start, leds = time.process_time(), {"led_positions_m": folder / "leds.csv"}
    options = {"led_height_m": 90.88e-3, "holdout": [2, 7], "progress": False, "monitor_every": 0}
    summary = reconstruct(folder / "smear.npz", **leds, **options).summary
    aberration = np.linalg.norm(list(summary["calibration"]["pupil"].values()))
    figures = summary["holdout_misfit"], summary["misfit"], aberration
    yield [*(f"{value:.2f}" for value in figures), f"{time.process_time() - start:.0f}"]


def _algae(folder: Path) -> tuple[FieldStack, list[int], list[int]]:
    """Return the images, the LEDs well inside the pupil, and those of them that are withheld."""
    stack = read_fields(folder, illumination=folder / "leds.csv", **OPTICS)
    na = np.linalg.norm(stack.illumination[:, 1:], axis=1) * stack.medium_index
    bright = np.flatnonzero(na < 0.23).tolist()
    return stack, bright, bright[3::7]


def _of_algae(folder: Path) -> dict[str, Any]:
    return OPTICS | {"path": folder, "illumination": folder / "leds.csv", "depth_m": DEPTH_M}


def _command(
    root: Path, settings: dict[str, Any], withheld: list[int], run: Path
) -> tuple[float, Any]:
    """Run the code of the checkout ``root``, and return its seconds and its use of resources."""
    arguments = [f"data.{name}={value}" for name, value in settings.items()]
    arguments += [f"holdout={withheld}", f"hydra.run.dir={run}", "progress=false"]
    script = [sys.executable, root / "scripts" / "reconstruct.py", "+experiment=measured"]
    start = time.perf_counter()
    command = subprocess.Popen([*script, *arguments], env=os.environ | {"PYTHONPATH": str(root)})
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        sys.exit("the command failed")
    return time.perf_counter() - start, usage


def race_rows(folder: Path, other: Path, scratch: Path) -> Iterator[list[object]]:
    withheld = _algae(folder)[2]
    for name, root in ("The other checkout", other.resolve()), ("This one", ROOT):
        taken, usage = _command(
            root, _of_algae(folder), withheld, run := scratch / name.replace(" ", "_")
        )
        misfit = read_result(run).summary["holdout_misfit"]
        yield [name, f"{misfit:.3f}", f"{taken:.0f}", f"{usage.ru_utime + usage.ru_stime:.0f}"]


def algae_rows(folder: Path, run: Path) -> Iterator[list[object]]:
    stack, bright, withheld = _algae(folder)

    def error(amplitude: torch.Tensor) -> str:
        inner = np.s_[:, BORDER:-BORDER, BORDER:-BORDER]
        measured, predicted = stack.intensity[withheld][inner], amplitude.square().numpy()[inner]
        return f"{np.linalg.norm(predicted - measured) / np.linalg.norm(measured - 1):.3f}"

    plain, seconds = BeamPropagation(stack, SLICES, DEPTH_M / SLICES), []
    for seed in range(PASSES):
        start = time.perf_counter()
        plain.fit([view for view in bright if view not in withheld], seed)
        seconds.append(time.perf_counter() - start)
    score, one_pass = (
        error(torch.stack([*map(plain.amplitude, withheld)])),
        statistics.median(seconds),
    )
    yield ["Plain beam propagation", score, f"{sum(seconds):.0f}", PASSES, ""]

    taken, usage = _command(ROOT, _of_algae(folder), withheld, run)
    result = read_result(run)
    # A withheld LED is as bright as the median of the others, so nothing is taken from its image.
    gain = np.median(result.summary["calibration"]["per_view"]["brightness"]) ** 0.5
    score = error(gain * _predicted(stack, result, run, withheld))
    costs = f"{taken:.0f}", f"{taken / one_pass:.1f}", f"{usage.ru_maxrss * 1024 / 1e9:.2f}"
    yield ["The command", score, *costs]

    contrast = result.refractive_index - stack.medium_index + 1j * result.extinction
    plain.phase = torch.tensor(2 * np.pi * result.spacing_m[0] / stack.wavelength_m * contrast)
    score = error(gain * torch.stack([*map(plain.amplitude, withheld)]))
    yield ["Its `result.h5` alone, through plain beam propagation", score, "", "", ""]


@torch.no_grad()
def _predicted(stack: FieldStack, result: Result, run: Path, views: list[int]) -> torch.Tensor:
    """Use the run's own model and LEDs. Only its checkpoint holds the margin beside the frame."""
    state = RunState.load(run, "cpu")
    problem = measured_problem(stack, Settings(holdout=views, device="cpu"), depth_m=DEPTH_M)
    misfit = problem.stages[-1](state.previous, state.notes).misfit
    index = torch.tensor(result.refractive_index + 1j * result.extinction, dtype=torch.complex128)
    crop(state.x, index.shape).copy_(misfit.acquisition.potential(index))
    chosen = torch.tensor(views)
    return (1 + misfit.window(misfit.model(state.x, chosen), chosen)).abs()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", choices=["bead", "strong", "oils", "waveguide", "blood", "algae", "race"]
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--keep", type=Path, help="a new folder for the run on the algae")
    parser.add_argument("--beside", type=Path, default=ROOT, help="the checkout to race")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.data == "bead":
        print_table(["Data", "Contrast error", "Misfit", "CPU seconds"], bead_rows())
    elif given.data == "strong":
        print_table(["Sample", "Delay, rad", "Contrast error", "Warnings"], strong_rows())
    elif given.folder is None:
        parser.error("give the folder of the data")
    elif given.data == "oils":
        names = ["Oil", "Mean share", "5%", "95%", "Misfit", "Weight", "CPU seconds", "Warnings"]
        print_table(names, oil_rows(given.folder))
    elif given.data == "blood":
        names = ["Withheld misfit", "Misfit", "Aberration, rad", "CPU seconds"]
        print_table(names, blood_rows(given.folder))
    elif given.data == "waveguide":
        with tempfile.TemporaryDirectory() as scratch:
            rows = list(waveguide_rows(given.folder, given.beside, Path(scratch)))
        print_table(["Code", "Withheld misfit", "Lowest", "Highest", "Beside", "CPU seconds"], rows)
    elif given.data == "race":
        with tempfile.TemporaryDirectory() as scratch:
            rows = list(race_rows(given.folder, given.beside, Path(scratch)))
        print_table(["Code", "Withheld misfit", "Seconds", "CPU seconds"], rows)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            rows = list(algae_rows(given.folder, given.keep or Path(scratch, "run")))
        print_table(["Method", "Error", "Seconds", "In plain passes", "Peak GB"], rows)


if __name__ == "__main__":
    main()

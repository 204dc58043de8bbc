"""Rotating samples: the whole command, from a file to the volume, beside ODTbrain and a release.

    python -m benchmarks.real_cell [hl60 3d 2d cell tilted ranks] --folder FOLDER --release CHECKOUT

``FOLDER`` holds the archives that ``odtbrain_data.py`` names. ``cell`` and ``tilted`` are a cell
with organelles from ``cells.py``, and ``ranks`` is a bead on two ranks beside one. Every run is a
process of its own, one after the other. ODTbrain's reads the same fields from an NPZ file, and
saves its index. Unix only.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._commands import BEADS, ROOT, Run, ours, timed
from benchmarks._scattering import print_table
from benchmarks.cells import CASES
from benchmarks.odtbrain_data import load_fdtd_2d, load_fdtd_3d, load_hl60
from benchmarks.scores import ORGANELLES, score
from bqnpm_torch.data import FieldStack, select_views, write_fields
from bqnpm_torch.recon import read_result

ROTATING = CASES["floating"].but(views="rotating", n_views=48)
CELLS = {"cell": ROTATING, "tilted": ROTATING.but(tilt_rad=0.35)}
_PEER = """
import sys, numpy as np, odtbrain
f, cores = np.load("peer.npz"), {"num_cores": int(sys.argv[1])}
# Its axis tilts the other way, and it ignores a tilt's sign. So y is mirrored there and back.
y = np.s_[:, :: -1 if f["tilt"] > 0 else 1]
args = odtbrain.sinogram_as_rytov(f["field"][y]), f["angles"], *map(float, f["optics"])
if f["field"].ndim == 2:
    potential = odtbrain.backpropagate_2d(*args)
elif f["tilt"]:
    axis = [0, np.cos(f["tilt"]), abs(np.sin(f["tilt"]))]
    potential = odtbrain.backpropagate_3d_tilted(*args, tilted_axis=axis, **cores)[y]
else:
    potential = odtbrain.backpropagate_3d(*args, **cores)
np.save("peer.npy", odtbrain.odt_to_ri(potential, *args[2:4]).real.clip(args[3]))
"""


def peer(stack: FieldStack, folder: Path, threads: int) -> tuple[Run, np.ndarray]:
    lengths = np.array([stack.wavelength_m, stack.focus_m]) / stack.pixel_size_m
    optics = lengths[0], stack.medium_index, lengths[1]
    keys = {"field": stack.field, "angles": stack.rotation_rad, "optics": optics}
    np.savez(folder / "peer.npz", **keys, tilt=stack.tilt_rad)
    return timed(["-c", _PEER, str(threads)], folder, threads), np.load(folder / "peer.npy")


def rows(case: str, arguments: argparse.Namespace, folder: Path) -> Iterator[list[object]]:
    stack, truth = _data(case, arguments)
    write_fields(fields := folder / f"{case}.h5", stack)

    def figures(run: Run, index: np.ndarray) -> list[str]:
        found = score(index, stack.pixel_size_m, truth, stack.medium_index) if truth else {}
        scores = (f"{found[n]:.3f}" if n in found else "–" for n in ("error", *ORGANELLES))
        return [f"{run.seconds:.1f}", f"{run.peak_gb:.2f}", *scores]

    for threads in [1] if case == "ranks" else arguments.threads:
        methods = {"ours": (ROOT, 1)} | ({"two ranks": (ROOT, 2)} if case == "ranks" else {})
        if arguments.release and threads == 1:
            methods["release"] = arguments.release.resolve(), 1
        for method, (root, ranks) in methods.items():
            output = Path(tempfile.mkdtemp(dir=folder))
            with ThreadPoolExecutor() as pool:
                ended = pool.submit(ours, fields, threads, root=root, ranks=ranks, output=output)
                # A better picture replaces the first, so its file's date would be too late.
                while not ((output / "preview.png").exists() or ended.done()):
                    time.sleep(0.1)
                shown, run = time.time(), ended.result()[0]
            summary = json.loads((output / "summary.json").read_text())
            yield [
                *(case, threads, method, *figures(run, read_result(output).refractive_index)),
                f"{shown - run.started:.1f}",
                *(summary["models"][-1], f"{summary['view_gradients'] / len(stack.field):.0f}"),
                len(summary["warnings"]),
            ]
        if stack.rotation_rad is not None:
            yield [case, threads, "ODTbrain", *figures(*peer(stack, folder, threads)), *["–"] * 4]


def _data(case: str, arguments: argparse.Namespace) -> tuple[FieldStack, dict[str, Any] | None]:
    if case == "hl60":
        return load_hl60(arguments.folder), None
    if case in CELLS:
        return CELLS[case].stack(arguments.cache), CELLS[case].truth()
    if case in ("2d", "3d"):
        data = (load_fdtd_2d if case == "2d" else load_fdtd_3d)(arguments.folder)
        stack, index = select_views(data.stack, 1 if case == "2d" else 9), data.refractive_index
    else:
        bead, shape, _ = BEADS["bead"]
        stack, index = bead.stack(), bead.truth(shape, bead.pixel * 1e-6).real
    return stack, {"index": index, "voxel_size_m": stack.pixel_size_m}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=["hl60", "3d", "2d", *CELLS, "ranks"])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the simulated fields")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    heading = ["Data", "Threads", "Method", "Seconds", "Peak GB", "Error"]
    heading += [f"{name.capitalize()} kept" for name in ORGANELLES]
    heading += ["First picture, s", "Model", "Passes", "Warnings"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(heading, (r for c in arguments.cases for r in rows(c, arguments, Path(folder))))


if __name__ == "__main__":
    main()

"""Reconstruct ODTbrain's example data with the defaults, beside its Rytov backpropagation.

    python benchmarks/odtbrain_quality.py FOLDER [2d-100 2d-20 3d-20 hl60]

``FOLDER`` holds the archives that ``odtbrain_data.py`` names. The error is
``‖n̂ − n‖ / ‖n − n_medium‖``, with ODTbrain's result clipped at the medium's index. ODTbrain does
not refocus, so it runs twice: at the stated focus, and at the one that our run found.
``--focus`` gives that second focus, and skips our run.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bqnpm_torch.data import FieldStack, select_views
from bqnpm_torch.recon import reconstruct
from bqnpm_torch.run._pictures import slices_figure

# The loader's dimensions, and the step between the views that are kept.
_SIMULATED = {"2d-100": (2, 1), "2d-20": (2, 5), "3d-20": (3, 9)}


class Compartments(NamedTuple):
    """Quartiles of the refractive index in two parts of a round cell."""

    nucleus: np.ndarray
    cytoplasm: np.ndarray


def compartments(index: np.ndarray, medium_index: float) -> Compartments:
    """Compare the cell's inner 0.4 radii with the shell from 0.65 to 0.8 of its radius.

    Only the cell's outline places the two, so a uniform cell would give the same values in both.
    """
    contrast = index - medium_index
    cell = contrast > 0.5 * np.median(contrast[contrast > 0.2 * contrast.max()])
    radius = (3 * cell.sum() / (4 * np.pi)) ** (1 / 3)
    offsets = np.indices(index.shape).T - np.array(ndimage.center_of_mass(cell))
    depth = np.linalg.norm(offsets, axis=-1).T / radius
    regions = depth < 0.4, (depth > 0.65) & (depth < 0.8)
    return Compartments(*(np.percentile(index[region], [25, 50, 75]) for region in regions))


def backpropagate(stack: FieldStack) -> np.ndarray:
    """Return ODTbrain's index, computed as in its own examples."""
    import odtbrain

    resolution = stack.wavelength_m / stack.pixel_size_m
    arguments = {
        "uSin": odtbrain.sinogram_as_rytov(stack.field),
        "angles": stack.rotation_rad,
        "res": resolution,
        "nm": stack.medium_index,
        "lD": stack.focus_m / stack.pixel_size_m,
    }
    if stack.field.ndim == 2:
        potential = odtbrain.backpropagate_2d(**arguments)
    else:
        potential = odtbrain.backpropagate_3d(**arguments, num_cores=1)
    index = odtbrain.odt_to_ri(potential, resolution, stack.medium_index).real
    return np.maximum(index, stack.medium_index)


def simulated_row(folder: Path, case: str, model: str, focus_wavelengths: float | None) -> str:
    from odtbrain_data import load_fdtd_2d, load_fdtd_3d

    ndim, view_step = _SIMULATED[case]
    data = (load_fdtd_2d if ndim == 2 else load_fdtd_3d)(folder)
    stack = select_views(data.stack, view_step)
    theirs = backpropagate(stack)
    if focus_wavelengths is None:
        result = reconstruct(stack, model=model, progress=False)
        our_error, focus_m = f"{data.error(result.refractive_index):.3f}", result.summary["focus_m"]
    else:
        our_error, focus_m = "–", focus_wavelengths * stack.wavelength_m
    refocused = backpropagate(dataclasses.replace(stack, focus_m=focus_m))
    cells = [
        f"{ndim}D FDTD",
        str(len(stack.field)),
        f"{data.error(theirs):.3f}",
        f"{data.error(refocused):.3f}",
        our_error,
        " → ".join(f"{f / stack.wavelength_m:.2f}" for f in (stack.focus_m, focus_m)),
    ]
    return f"| {' | '.join(cells)} |"


def hl60_report(folder: Path, model: str, picture: Path | None) -> str:
    from odtbrain_data import load_hl60

    result = reconstruct(load_hl60(folder), model=model, progress=False)
    if picture is not None:
        slices_figure(result).savefig(picture, dpi=80)
    parts = compartments(result.refractive_index, result.medium_index)
    lines = [
        f"HL60 {name}: median {median:.4f}, quartiles {low:.4f} to {high:.4f}"
        for name, (low, median, high) in parts._asdict().items()
    ]
    return "\n".join([*lines, f"Mean misfit: {result.misfit_per_view.mean():.3f}"])


def main() -> None:
    cases = [*_SIMULATED, "hl60"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=cases, help=f"any of {', '.join(cases)}")
    parser.add_argument("--model", default="auto")
    parser.add_argument("--focus", type=float, help="in wavelengths; runs ODTbrain alone")
    parser.add_argument("--picture", type=Path, help="where to save the HL60 cell's slices")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown case {', '.join(sorted(unknown))}")
    if simulated := [case for case in arguments.cases if case in _SIMULATED]:
        print("| Data | Views | ODTbrain | ODTbrain at our focus | Ours | Focus, wavelengths |")
        print("|---" * 6 + "|")
    for case in simulated:
        print(simulated_row(arguments.folder, case, arguments.model, arguments.focus), flush=True)
    if "hl60" in arguments.cases:
        print(hl60_report(arguments.folder, arguments.model, arguments.picture))


if __name__ == "__main__":
    main()

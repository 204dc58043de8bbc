"""Tables and figures from the runs of ``paper.py``."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from _scattering import print_table
from matplotlib.figure import Figure

from bqnpm_torch.recon import Result
from bqnpm_torch.run._pictures import central_slices

NAMES = {
    "aspm": "ASPM",
    "sqnpm": "SQNPM",
    "fbqnpm": "FBQNPM",
    "bqnpm_i": "BQNPM-I",
    "bqnpm_ii": "BQNPM-II",
}
MEASURES = {
    "gradient_error": "gradient error $e_k^2$",
    "relative_step": r"$\|x_k - x_{k-1}\|^2 / \|x_0\|^2$",
    "smallest_relative_step": "its running minimum",
}


class Run(NamedTuple):
    """One run of a sweep; ``curve`` has the SNR and the work at every iteration."""

    settings: dict[str, str]
    result: Result
    curve: list[dict[str, float]]
    truth: np.ndarray

    @property
    def label(self) -> str:
        others = (f"{k.split('.')[1]}={v}" for k, v in self.settings.items() if k != "optimizer")
        return " ".join([NAMES[self.settings["optimizer"]], *others])


def comparison(runs: list[Run], stem: Path) -> None:
    """Print how soon each run reaches a common SNR, and draw curves and slices.

    That is the final SNR of ASPM if it comes first, and otherwise the lowest final one.
    """
    ends = [run.curve[-1]["snr_db"] for run in runs]
    target = ends[0] if runs[0].settings["optimizer"] == "aspm" else min(ends)

    def row(run: Run) -> list[str]:
        end = run.result.summary
        hit = next((point for point in run.curve if point["snr_db"] >= target), None)
        work = ("iteration", "view_gradients", "convolutions")
        reached = [f"{hit['seconds']:.1f}", *(f"{hit[k]:.0f}" for k in work)] if hit else ["–"] * 4
        status = " (diverged)" * (end["status"] == "diverged")
        status += " (unconverged solves)" * bool(end.get("unconverged_solves"))
        final = f"{end['cost']:.5g}", f"{end['snr_db']:.2f}", f"{end['contrast_error']:.3f}"
        return [run.label + status, *final, f"{end['seconds']:.1f}", *reached]

    header = ["Run", "Cost", "SNR, dB", "Contrast error", "Seconds"]
    header += [f"Seconds to {target:.2f} dB", "Iterations", "View gradients", "Convolutions"]
    print_table(header, map(row, runs))
    _curves(runs).savefig(f"{stem}-curves.png", dpi=90)
    _slices(runs).savefig(f"{stem}-slices.png", dpi=90)


def validation(runs: list[Run], stem: Path) -> None:
    """Draw each convergence measure's mean and range over the samples."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    rows = []
    for axes, (measure, title) in zip(figure.subplots(1, 3), MEASURES.items(), strict=True):
        for method in dict.fromkeys(run.settings["optimizer"] for run in runs):
            histories = [
                [point for point in run.result.history if measure in point]
                for run in runs
                if run.settings["optimizer"] == method
            ]
            points = list(zip(*histories, strict=False))
            iterations = [at[0]["iteration"] for at in points]
            values = np.array([[point[measure] for point in at] for at in points])
            axes.semilogy(iterations, values.mean(1), label=NAMES[method])
            axes.fill_between(iterations, values.min(1), values.max(1), alpha=0.25)
            marks = (0, len(points) // 2, -1)
            cells = (f"{values[i].mean():.1e} at {iterations[i]}" for i in marks)
            rows.append([measure, NAMES[method], *cells])
        axes.set(xlabel="iteration", title=title)
    axes.legend()
    figure.savefig(f"{stem}.png", dpi=90)
    print_table(["Mean over the samples", "Method", "First", "Half-way", "Last"], rows)


def _curves(runs: list[Run]) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    for run in runs:
        history = run.result.history
        for (cost, snr), axis in zip(panels.T, ("iteration", "seconds"), strict=True):
            cost.semilogy([p[axis] for p in history], [p["cost"] for p in history], ".-")
            curve = [history[0], *run.curve]
            snr.plot([p[axis] for p in curve], [p["snr_db"] for p in curve], label=run.label)
            snr.set_xlabel(axis)
    start = runs[0].result.history[0]
    lowest = min(point["cost"] for run in runs for point in run.result.history)
    panels[0, 0].set(ylabel="cost", ylim=(0.97 * lowest, min(start["cost"], 2 * lowest)))
    panels[1, 0].set_ylabel("SNR, dB")
    panels[1, 0].set_ylim(bottom=max(panels[1, 0].get_ylim()[0], start["snr_db"] - 6))
    panels[1, 1].legend(fontsize="small")
    return figure


def _slices(runs: list[Run]) -> Figure:
    truth = runs[0].truth
    volumes = {"truth (simulated)": truth} | {r.label: r.result.refractive_index for r in runs}
    figure = Figure(figsize=(1.5 * len(volumes) + 1, 4.8), layout="constrained")
    panels = figure.subplots(3, len(volumes))
    for column, (label, volume) in zip(panels.T, volumes.items(), strict=True):
        column[0].set_title(label, fontsize="x-small")
        for axes, plane in zip(column, central_slices(volume).values(), strict=True):
            image = axes.imshow(plane, "magma", vmin=truth.min(), vmax=truth.max(), origin="lower")
            axes.set(xticks=[], yticks=[])
    for axes, name in zip(panels[:, 0], central_slices(truth), strict=True):
        axes.set_ylabel(name)
    figure.colorbar(image, ax=panels, label="refractive index", shrink=0.7)
    return figure

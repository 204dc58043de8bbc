"""Pictures of a volume. They are drawn without pyplot, so they need no display."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from bqnpm_torch.run._result import Comparison, Result, Review
from bqnpm_torch.run._slices import central_slices


def figures(result: Result, review: Review) -> Iterator[tuple[str, Figure]]:
    """Yield every picture of a run, with its file's name."""
    yield "slices.png", slices_figure(result)
    yield "misfit_per_view.png", misfit_figure(result)
    if review.comparisons:
        yield "fit.png", _fit_figure(review.comparisons)
    if per_view := result.summary.get("calibration", {}).get("per_view"):
        yield "calibration.png", _calibration_figure(per_view)


def slices_figure(result: Result) -> Figure:
    """Draw the central slices, with a scale bar and a colour bar."""
    volumes = [("refractive index", result.refractive_index, result.medium_index)]
    volumes += [] if result.extinction is None else [("extinction", result.extinction, 0.0)]
    count = len(central_slices(result.refractive_index))
    figure = Figure(figsize=(3.2 * count + 1.1, 3.6 * len(volumes)), layout="constrained")
    rows = figure.subplots(len(volumes), count, squeeze=False)
    for panels, (label, volume, empty) in zip(rows, volumes, strict=True):
        slices = central_slices(volume)
        values = np.concatenate([plane.ravel() for plane in slices.values()])
        low, high = min(values.min(), empty), np.percentile(values, 99.9)
        for axes, (name, plane) in zip(panels, slices.items(), strict=True):
            aspect = 1 if name == "x–y" else result.spacing_m[0] / result.voxel_size_m
            image = axes.imshow(plane, "magma", vmin=low, vmax=high, origin="lower", aspect=aspect)
            axes.set(title=name, xticks=[], yticks=[])
        figure.colorbar(image, ax=panels, label=label, shrink=0.85)
    _scale_bar(rows[0, 0], result.refractive_index.shape[-1], result.voxel_size_m)
    if result.summary.get("simulated"):
        figure.suptitle("From simulated data", fontsize="medium")
    return figure


def _fit_figure(comparisons: Sequence[Comparison]) -> Figure:
    """Draw what was measured, what the volume predicts, and the difference."""
    figure = Figure(figsize=(9.6, 3.2 * len(comparisons)))
    figure.subplots_adjust(0.07, 0.05, 0.96, 0.92, 0.25, 0.3)
    rows = figure.subplots(len(comparisons), 3, squeeze=False)
    for panels, (title, measured, predicted) in zip(rows, comparisons, strict=True):
        what, residual = "intensity", np.abs(measured - predicted)
        if np.iscomplexobj(measured):
            what, measured, predicted = "phase", np.angle(measured), np.angle(predicted)
        images = {f"measured {what}": measured, "predicted": predicted, "|residual|": residual}
        for axes, (name, image) in zip(panels, images.items(), strict=True):
            shown = residual if image is residual else measured
            low, high = np.nanmin(shown), np.nanmax(shown)
            if image.ndim == 1:
                axes.plot(image)
                axes.set_ylim(low - 0.05 * (high - low) - 1e-9, high + 0.05 * (high - low) + 1e-9)
            else:
                axes.imshow(image, "viridis", vmin=low, vmax=high, origin="lower")
                axes.set(xticks=[], yticks=[], xlabel=f"{low:.2g} to {high:.2g}")
            axes.set_title(f"{title}\n{name}" if image is measured else name, size="medium", y=1)
    return figure


def _calibration_figure(per_view: dict[str, list[Any]]) -> Figure:
    """Draw each correction against the view's number."""
    curves = {name: values for name, values in per_view.items() if name != "view"}
    height = 0.7 + 1.4 * len(curves)
    figure = Figure(figsize=(7, height))
    figure.subplots_adjust(0.15, 0.5 / height, 0.97, 1 - 0.2 / height, hspace=0.15)
    panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        lines = axes.plot(per_view["view"], values, ".-")
        axes.set_ylabel(name)
        if len(lines) == 2:
            axes.legend(lines, ["y", "x"], ncols=2, loc="upper right")
    panels[-1].set_xlabel("view")
    return figure


def misfit_figure(result: Result) -> Figure:
    """Draw the misfit per view, in which a bad frame or a wrong angle stands out."""
    figure = Figure(figsize=(6, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(result.misfit_per_view, ".-")
    axes.set(xlabel="view", ylabel="relative misfit", ylim=(0, None))
    return figure


def _scale_bar(axes: Axes, voxels: int, voxel_size_m: float) -> None:
    longest = voxels * voxel_size_m / 3
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (0.5, 1, 2, 5) if step * decade <= longest)
    units = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"))
    scale, unit = next((u for u in units if length > 0.99 * u[0]), units[-1])
    bar = AnchoredSizeBar(
        axes.transData,
        length / voxel_size_m,
        f"{length / scale:g} {unit}",
        "lower right",
        color="white",
        frameon=False,
        size_vertical=voxels / 80,
    )
    axes.add_artist(bar)

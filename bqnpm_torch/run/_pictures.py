"""Pictures of a volume. They are drawn without pyplot, so they need no display."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from bqnpm_torch.run._result import Result


def central_slices(volume: np.ndarray) -> dict[str, np.ndarray]:
    """Return the three orthogonal planes through the centre; a 2D volume is its own."""
    if volume.ndim == 2:
        return {"": volume}
    z, y, x = (n // 2 for n in volume.shape)
    return {"x–y": volume[z], "x–z": volume[:, y], "y–z": volume[:, :, x]}


def slices_figure(result: Result) -> Figure:
    """Draw the central slices, with a scale bar and a colour bar."""
    slices = central_slices(result.refractive_index)
    values = np.concatenate([plane.ravel() for plane in slices.values()])
    low, high = min(values.min(), result.medium_index), np.percentile(values, 99.9)
    figure = Figure(figsize=(3.2 * len(slices) + 1.1, 3.6), layout="constrained")
    panels = figure.subplots(1, len(slices), squeeze=False)[0]
    for axes, (name, plane) in zip(panels, slices.items(), strict=True):
        image = axes.imshow(plane, cmap="magma", vmin=low, vmax=high, origin="lower")
        axes.set(title=name, xticks=[], yticks=[])
    _scale_bar(panels[0], result.refractive_index.shape[-1], result.voxel_size_m)
    figure.colorbar(image, ax=panels, label="refractive index", shrink=0.85)
    if result.summary.get("simulated"):
        figure.suptitle("From simulated data", fontsize="medium")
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

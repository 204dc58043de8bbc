"""Draw algae.png, beside this file, from the folder of a run on the algae."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from bqnpm_torch.recon import read_result

_SLICES, _FOCUS_UM, _BAR_UM = (8, 11, 14, 17), -53.2, 50

if __name__ == "__main__":
    result = read_result(sys.argv[1])
    deep, wide = (1e6 * step for step in result.spacing_m[:2])
    volumes = {"index − 1.33": result.refractive_index - 1.33, "extinction": result.extinction}
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    for panels, (label, volume) in zip(figure.subplots(2, 4), volumes.items(), strict=True):
        highest = np.percentile(volume[list(_SLICES)], 99.8)
        for axes, z in zip(panels, _SLICES, strict=True):
            image = axes.imshow(volume[z], "gray", vmin=0, vmax=highest, origin="lower")
            axes.set(xticks=[], yticks=[])
            if label != "extinction":
                axes.set_title(f"{(z - (len(volume) - 1) / 2) * deep - _FOCUS_UM:.0f} µm")
        figure.colorbar(image, ax=panels, label=label, shrink=0.9)
    axes.plot([12, 12 + _BAR_UM / wide], [240, 240], "w", linewidth=3)
    figure.savefig(path := Path(__file__).with_suffix(".png"), dpi=90)
    Image.open(path).convert("L").quantize(32).save(path, optimize=True)

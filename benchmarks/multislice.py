"""One view's gradient on an 8 µm bead: the multi-slice model beside Lippmann-Schwinger.

    python benchmarks/multislice.py

The grid is 96 × 128² at four voxels per wavelength, and the beam is tilted by 37°. Errors are
against a solve to 1e-5. Takes about two minutes.
"""

from collections.abc import Iterator
from functools import partial

import torch
from _scattering import gradient, print_table, relative_error, shortest_times
from partial_waves import Ball

from bqnpm_torch.physics import Grid, LippmannSchwinger, MultiSlice, ScannedIllumination

GRID = Grid((96, 128, 128), 1e-7)


def rows(contrast: float) -> Iterator[list[object]]:
    camera = ScannedIllumination(GRID, [[0.8, 0, 0.6]], wavelength_m=532e-9, medium_index=1.333)
    ball = Ball((0, 0, 0), 40, camera.wavenumber, 1 + contrast / 1.333)
    x = torch.from_numpy(ball.potential(GRID.shape, 1)).float()
    tight, cold, warm = (LippmannSchwinger(camera, tol=tol) for tol in (1e-5, 1e-2, 1e-2))
    cold._guesses = False
    models = {
        "from zero": cold,
        "from the multi-slice model": warm,
        "multi-slice": MultiSlice(camera),
    }
    data, measured = tight(x), MultiSlice(camera)(x / 2)
    slope = gradient(tight, x, measured)
    calls = [partial(gradient, model, x, measured) for model in models.values()]
    times = shortest_times(calls, 2)
    for (name, model), call, time in zip(models.items(), calls, times, strict=True):
        errors = relative_error(model(x), data), relative_error(call(), slope)
        yield [
            contrast,
            name,
            *(f"{e:.1%}" for e in errors),
            f"{time:.2f}",
            f"{times[0] / time:.1f}×",
        ]


def main() -> None:
    heading = ["Δn", "Model", "Data's error", "Gradient's error", "Seconds", "Speed-up"]
    print_table(heading, (row for contrast in (0.04, 0.1) for row in rows(contrast)))


if __name__ == "__main__":
    main()

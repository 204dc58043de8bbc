"""Time one 2D Lippmann-Schwinger gradient beside deepinv's ``Scattering``, at equal error.

    python benchmarks/peer.py

A cylinder of index 1.43 in 1.333, six wavelengths across, stands in a box of eight, between 8
point sources and 15 receivers. Each library gets its fastest grid, solver and tolerance, in
complex64, among those whose data match the partial-wave series to the target error and whose
gradient is within 5% of its own converged one. Set-up is not timed.

deepinv 0.5 spaces its pixels by L / (n − 1) for the antennas and by L / n for the convolution,
which limits its accuracy. It therefore also runs with that mended. Takes about a minute.

Needs deepinv, and a torchvision built for the installed torch.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from _scattering import gradient, print_table, relative_error, shortest_times
from deepinv.physics import Scattering
from partial_waves import Ball
from torch import Tensor

from bqnpm_torch.physics import AntennaArray, Grid, LippmannSchwinger

# Lengths are in wavelengths of the medium, and points are y, x.
BOX = 8.1  # deepinv divides by zero where a quarter-wavelength fits the box exactly.
CYLINDER = Ball((0.0, 0.0), 3.0, 2 * math.pi, 1.43 / 1.333)
SIZES = [24, 32, 40, 48, 64, 96, 128]
TOLERANCES = [1e-1, 3e-2, 1e-2, 3e-3, 1e-3]
CONVERGED = 1e-5
TARGETS = [0.02, 0.005]
GRADIENT_ERROR = 0.05
# deepinv's BiCGStab stalls on an absolute threshold unless the fields are of order one or more.
SOURCE_STRENGTH = 1e3

Model = Callable[[Tensor], Tensor]
# The unknown on a grid, and by name the models that take it; the first is converged.
Variants = tuple[Tensor, dict[str, Model]]


class Candidate(NamedTuple):
    setting: str
    error: float
    call: Callable[[], Tensor]


def ring(count: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return radius * np.stack([np.sin(angles), np.cos(angles)], 1)


SOURCES, RECEIVERS = ring(8, 10.0), ring(15, 12.0)
EXACT = SOURCE_STRENGTH * torch.tensor(
    np.array([CYLINDER.scattered_point_source(source, RECEIVERS) for source in SOURCES]),
    dtype=torch.complex64,
)


def ours(size: int) -> Variants:
    grid = Grid((size, size), BOX / size)
    array = AntennaArray(grid, SOURCES, RECEIVERS, wavelength_m=1.0)
    models: dict[str, Model] = {}
    for density, tol in [(None, CONVERGED), *itertools.product((None, 5), TOLERANCES)]:
        name = f"tol {tol:g}" + (f", {density} samples per wavelength" if density else "")
        if not density or density < size / BOX:
            model = LippmannSchwinger(array, tol=tol, samples_per_wavelength=density)
            models[name] = partial(lambda model, x: SOURCE_STRENGTH * model(x), model)
    return torch.from_numpy(CYLINDER.potential(grid.shape, BOX / size)).float(), models


class CentredScattering(Scattering):
    """deepinv's operator, with every pixel at the centre of its cell."""

    def get_img_grid(self, device: str | torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
        shrink = 1 - 1 / self.img_width
        return tuple(shrink * axis for axis in super().get_img_grid(device, dtype))


def deepinv(operator: type[Scattering], size: int) -> Variants:
    physics = operator(
        size,
        receivers=torch.tensor(RECEIVERS).T.flip(0),
        transmitters=torch.tensor(SOURCES).T.flip(0),
        background_wavenumber=CYLINDER.wavenumber,
        box_length=BOX,
        dtype=torch.complex64,
    )
    physics.incident_field *= SOURCE_STRENGTH

    def predict(config: SimpleNamespace, x: Tensor) -> Tensor:
        physics.solver.solver_config = config
        return physics.A(x[None, None])[0]

    # deepinv's own SolverConfig holds fields on which its BiCGStab raises a TypeError.
    models: dict[str, Model] = {
        f"{solver}, tol {tol:g}": partial(
            predict, SimpleNamespace(solver=solver, tol=tol, max_iter=500)
        )
        for solver, tol in [
            ("lsqr", CONVERGED),
            *itertools.product(("lsqr", "BiCGStab"), TOLERANCES),
        ]
    }
    # Where the two spacings differ, draw the cylinder on the one that suits deepinv better.
    contrasts = [
        torch.from_numpy(CYLINDER.potential((size, size), step)).float() / (2 * math.pi * step) ** 2
        for step in (BOX / size, BOX / (size - 1))
    ]
    converged = next(iter(models.values()))
    return min(contrasts, key=lambda x: relative_error(converged(x), EXACT)), models


def candidates(library: Callable[[int], Variants]) -> Iterator[Candidate]:
    """Yield every setting with a good gradient, up to the grid after one that meets all targets."""
    done = False
    for size in SIZES:
        x, models = library(size)
        converged = next(iter(models.values()))
        best_error = relative_error(converged(x), EXACT)
        measured = converged(0.8 * x)
        reference = gradient(converged, x, measured)
        for name, model in models.items():
            call = partial(gradient, model, x, measured)
            if model is converged or (
                best_error < 1.5 * max(TARGETS)
                and relative_error(call(), reference) < GRADIENT_ERROR
            ):
                yield Candidate(f"{size}², {name}", relative_error(model(x), EXACT), call)
        if done:
            return
        done = best_error < min(TARGETS)


def fastest(settings: list[Candidate], target: float) -> Candidate:
    """Return the fastest setting within the target, or else the most accurate."""
    good = [setting for setting in settings if setting.error <= target]
    if not good:
        return min(settings, key=lambda setting: setting.error)
    times = shortest_times([setting.call for setting in good], 1)
    close = [setting for setting, time in zip(good, times, strict=True) if time < 2 * min(times)]
    return close[int(np.argmin(shortest_times([setting.call for setting in close], 3)))]


def rows() -> Iterator[list[object]]:
    libraries = {
        "bqnpm-torch": list(candidates(ours)),
        "deepinv": list(candidates(partial(deepinv, Scattering))),
        "deepinv, mended": list(candidates(partial(deepinv, CentredScattering))),
    }
    for target in TARGETS:
        best = [fastest(settings, target) for settings in libraries.values()]
        calls = [s.call if s.error <= target else lambda: None for s in best]
        times = shortest_times(calls, 15)
        for name, (setting, error, _), time in zip(libraries, best, times, strict=True):
            timing = f"{1e3 * time:.1f}", f"{time / times[0]:.1f}×"
            timing = timing if error <= target else ("misses the target", "")
            yield [f"{target:.1%}", name, setting, f"{error:.2%}", *timing]


def main() -> None:
    print_table(["Target", "Library", "Setting", "Error", "ms", "Time against ours"], rows())


if __name__ == "__main__":
    main()

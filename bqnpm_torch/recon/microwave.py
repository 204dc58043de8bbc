"""Antenna measurements at several frequencies."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.data import AntennaScan
from bqnpm_torch.errors import InputError
from bqnpm_torch.losses import PhaseLoss
from bqnpm_torch.physics import AntennaArray, Grid
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.recon._stage import make_misfit, make_stage
from bqnpm_torch.recon.problem import Problem, Stage
from bqnpm_torch.recon.settings import Settings

_LIGHT_M_PER_S = 299_792_458.0

# On the total variation of the permittivity, with the region's width as the unit of length.
_WEIGHT = 1e-2
_SAMPLES_PER_WAVELENGTH = 12
_FEWEST_VOXELS = 64
# A lower frequency has only to bring the next one within reach.
_PASSES_PER_FREQUENCY = 12


def antenna_problem(
    scan: AntennaScan,
    settings: Settings | None = None,
    *,
    width_m: float = 0.15,
    voxels: int | None = None,
    max_frequency_hz: float | None = None,
) -> Problem:
    """Pose one stage per frequency, from the lowest up, starting with an empty region.

    Args:
        width_m: Side of the square about the origin that holds the targets.
        voxels: Along each side; by default twelve per shortest wavelength, and 64 at least.
        max_frequency_hz: Leave out the frequencies above this.
    """
    settings = (settings or Settings())._with_solves()
    loss = settings._make_loss("field")
    if settings.model.name == "rytov" or isinstance(loss, PhaseLoss):
        raise InputError("the Rytov model and the phase loss need a camera's images, not antennas")
    check_positive(width_m=width_m, max_frequency_hz=max_frequency_hz or 1.0)
    frequencies = [float(f) for f in scan.frequencies_hz if f <= (max_frequency_hz or math.inf)]
    if not frequencies:
        raise InputError(
            f"max_frequency_hz={max_frequency_hz:g} is below the lowest frequency, "
            f"{scan.frequencies_hz[0]:g} Hz"
        )
    if voxels is None:
        wavelengths = width_m * frequencies[-1] / _LIGHT_M_PER_S
        voxels = max(_FEWEST_VOXELS, math.ceil(_SAMPLES_PER_WAVELENGTH * wavelengths))
    check_positive(voxels=voxels)
    grid = Grid((voxels, voxels), width_m / voxels)
    # Targets of high contrast scatter backwards, which a coarser grid would not resolve.
    model = dataclasses.replace(settings.model, samples_per_wavelength=None)

    def build(index: int, previous: Tensor | None, notes: dict[str, Any]) -> Stage:
        antennas = AntennaArray(
            grid,
            scan.sources_m,
            scan.receivers_m,
            wavelength_m=_LIGHT_M_PER_S / frequencies[index],
            dtype=settings.dtype,
        ).to(settings.device)
        if previous is None:
            start = torch.zeros(grid.shape, dtype=settings.dtype, device=settings.device)
        else:
            start = previous * (frequencies[index] / frequencies[index - 1]) ** 2
        misfit = make_misfit(
            model.build(antennas), antennas, scan.scattered[index], scan.measured, loss
        )
        return make_stage(
            settings,
            misfit,
            start,
            _WEIGHT / voxels / antennas.wavenumber**2,
            max_passes=None if index == len(frequencies) - 1 else _PASSES_PER_FREQUENCY,
            notes={"frequency_hz": frequencies[index]},
        )

    return Problem(
        stages=[functools.partial(build, index) for index in range(len(frequencies))],
        grid=grid,
        n_views=len(scan.sources_m),
        settings=settings,
        data_bytes=64 * len(scan.receivers_m) * voxels**2,
    )

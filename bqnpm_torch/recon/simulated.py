"""The paper's problem: a phantom's simulated fields."""

import math
from typing import Any

import torch
from torch import Tensor

from bqnpm_torch.data import Simulation
from bqnpm_torch.physics import ScannedIllumination
from bqnpm_torch.recon.misfit import Misfit
from bqnpm_torch.recon.problem import Problem, Stage
from bqnpm_torch.recon.settings import Settings
from bqnpm_torch.recon.start import rytov_data, rytov_start


def simulated_problem(simulation: Simulation, settings: Settings | None = None) -> Problem:
    """Pose it as the paper does: from a Rytov start, with the weight ``1 / voxels``."""
    settings = settings or Settings()
    grid = simulation.grid

    def build(previous: Tensor | None, notes: dict[str, Any]) -> Stage:
        stack = simulation.fields(settings.device)
        assert stack.illumination is not None
        camera = ScannedIllumination(
            grid,
            stack.illumination,
            wavelength_m=stack.wavelength_m,
            medium_index=stack.medium_index,
            image_shape=stack.field.shape[1:],
            pixel_size_m=stack.pixel_size_m,
            na=stack.na,
            dtype=settings.dtype,
        ).to(settings.device)
        model = settings.model.build(camera)
        data = phase = rytov_data(stack, camera)
        if settings.model.name != "rytov":
            scattered = torch.as_tensor(stack.field - 1, dtype=phase.dtype, device=phase.device)
            data = camera.from_pixels(scattered, torch.arange(len(phase), device=phase.device))
        return Stage(
            misfit=Misfit(model, data),
            start=rytov_start(camera, phase),
            prior=settings.make_prior(1 / math.prod(grid.shape)),
            truth=simulation.truth(),
            notes={"simulated": True},
        )

    pixels = simulation.n_views * simulation.image_size ** (grid.ndim - 1)
    fine_voxels = math.prod(grid.shape) * simulation.refinement**grid.ndim
    return Problem(
        stages=[build],
        grid=grid,
        n_views=simulation.n_views,
        settings=settings,
        data_bytes=int(64 * pixels + 300 * fine_voxels * (simulation.refinement > 1)),
    )

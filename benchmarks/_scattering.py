"""What the benchmarks of the forward models share: the paper's problem, a timer and a table."""

import math
import time
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from bqnpm_torch.data.phantom import phantom
from bqnpm_torch.physics import Grid, ScannedIllumination, illumination_cone

MEDIUM_INDEX = 1.333


def paper_problem(
    size: int = 64, voxel_size_m: float = 50e-9, n_views: int = 60, peak_index: float = 1.43
) -> tuple[ScannedIllumination, Tensor]:
    """Return the paper's microscope and the potential of its phantom."""
    grid = Grid((size,) * 3, voxel_size_m)
    cone = illumination_cone(n_views, math.radians(42))
    camera = ScannedIllumination(grid, cone, wavelength_m=406e-9, medium_index=MEDIUM_INDEX, na=1.2)
    index = phantom("shepp_logan", grid.shape, peak_index, MEDIUM_INDEX)
    return camera, camera.potential(index).float()


def gradient(model: Callable[[Tensor], Tensor], x: Tensor, measured: Tensor) -> Tensor:
    """Return the gradient of ``½‖model(x) − measured‖²``."""
    x = x.detach().requires_grad_()
    loss = torch.view_as_real(model(x) - measured).square().sum() / 2
    return torch.autograd.grad(loss, x)[0]


def relative_error(value: Tensor, reference: Tensor) -> float:
    return float((value - reference).norm() / reference.norm())


def shortest_times(calls: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Return each call's best time in seconds. They take turns, to share any slow spell."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()

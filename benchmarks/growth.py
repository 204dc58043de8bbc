"""How the time of a view's gradient and the peak memory grow with voxels and with views.

    python benchmarks/growth.py

The cases take turns for the timing. For the memory each has a process of its own, which holds the
data of all views and takes one view's gradient; what it adds counts from the end of the imports.
Takes about two minutes; Unix only.
"""

import math
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

from _scattering import gradient, paper_problem, print_table, shortest_times

from bqnpm_torch.physics import Born, LippmannSchwinger

DENSITIES = (3.0, None)
ROUNDS = 2


class Case(NamedTuple):
    name: str
    size: int
    voxel_size_m: float
    n_views: int


CASES = [
    Case("64³, 60 views", 64, 50e-9, 60),
    Case("64³, 600 views", 64, 50e-9, 600),
    Case("128³, voxels half as wide", 128, 25e-9, 60),
    Case("128³, sample twice as wide", 128, 50e-9, 60),
]


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10 * (sys.platform != "darwin")


def prepare(case: Case, density: float | None) -> tuple[LippmannSchwinger, Callable[[], object]]:
    camera, x = paper_problem(case.size, case.voxel_size_m, case.n_views)
    measured = Born(camera)(x)
    model = LippmannSchwinger(camera, tol=1e-2, samples_per_wavelength=density)
    return model, partial(gradient, partial(model, views=[0]), x, measured[:1])


def memory(case: Case, density: float | None) -> tuple[int, int]:
    """Return the bytes that a case adds to a fresh process, and that process's peak."""
    imports = peak_bytes()
    prepare(case, density)[1]()
    return peak_bytes() - imports, peak_bytes()


def memory_rows(density: float | None) -> Iterator[list[object]]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as processes:
        results = list(processes.map(partial(memory, density=density), CASES))
    for case, (added, peak) in zip(CASES, results, strict=True):
        yield [
            density or "full grid",
            case.name,
            f"{peak / 1e6:.0f}",
            f"{added / 1e6:.0f}",
            f"{added / results[0][0]:.1f}×",
            f"{(case.size / CASES[0].size) ** 3:.0f}×",
        ]


def time_rows(density: float | None) -> Iterator[list[object]]:
    models, calls = zip(*(prepare(case, density) for case in CASES), strict=True)
    # A small case that follows a large one starts with page faults, so it gets several tries.
    rounds = [
        [
            shortest_times([call], 1 if case.size > 64 else 4)[0]
            for case, call in zip(CASES, calls, strict=True)
        ]
        for _ in range(ROUNDS if density is None else 2 * ROUNDS)
    ]
    times = [min(tries) for tries in zip(*rounds, strict=True)]
    works = [model.work for model in models]
    counts = [(w.convolutions + w.coarse_convolutions) // w.view_gradients for w in works]
    for case, time, count in zip(CASES, times, counts, strict=True):
        yield [
            density or "full grid",
            case.name,
            count,
            f"{1e3 * time:.0f}",
            f"{time / times[0]:.1f}×",
            f"{time / count / (times[0] / counts[0]):.1f}×",
            f"{(case.size / CASES[0].size) ** 3 * math.log(case.size, CASES[0].size):.1f}×",
        ]


def main() -> None:
    case = ["`samples_per_wavelength`", "Case"]
    # Memory comes first, since a child's peak starts from its parent's.
    print_table(
        [*case, "Peak MB", "Added MB", "Growth", "N"],
        (row for density in DENSITIES for row in memory_rows(density)),
    )
    print_table(
        [*case, "Convolutions", "ms", "Growth", "Growth per convolution", "N log N"],
        (row for density in DENSITIES for row in time_rows(density)),
    )


if __name__ == "__main__":
    main()

"""What the tolerance, the coarse grid and warm starts cost in accuracy and save in time.

    python benchmarks/solver.py

One view of the paper's 64³ problem, at 0.8 times the true potential, against a solve to 1e-6 on
the full grid. The warm start comes from a potential 0.5% away. Takes about 20 seconds.
"""

import copy
from collections.abc import Iterator
from functools import partial

from _scattering import gradient, paper_problem, print_table, relative_error, shortest_times

from bqnpm_torch.physics import LippmannSchwinger

ROUNDS = 3
# Tolerance, samples per wavelength, warm start.
SETTINGS = [
    (1e-6, None, False),
    (1e-4, None, False),
    (1e-3, None, False),
    (1e-2, None, False),
    (1e-1, None, False),
    (1e-3, 3.7, False),
    (1e-2, 3.7, False),
    (1e-2, 3.7, True),
    (1e-2, 3.0, False),
    (1e-2, 3.0, True),
]


def rows(peak_index: float) -> Iterator[list[object]]:
    camera, truth = paper_problem(n_views=1, peak_index=peak_index)
    exact, x = LippmannSchwinger(camera, tol=1e-6), 0.8 * truth
    measured, exact_data = exact(truth), exact(x)
    exact_gradient = gradient(exact, x, measured)

    copies = []
    for tol, density, warm in SETTINGS:
        model = LippmannSchwinger(
            camera, tol=tol, samples_per_wavelength=density, warm_start_bytes=warm << 26
        )
        if warm:
            model(0.995 * x)
            model.work.coarse_convolutions = 0
        # Every call gets a model of its own, or it would start from the last one's answer.
        copies.append([copy.deepcopy(model) if warm else model for _ in range(ROUNDS + 2)])

    def timed(models: list[LippmannSchwinger]) -> None:
        gradient(models.pop(), x, measured)

    times = shortest_times([partial(timed, models) for models in copies], ROUNDS)
    baseline = times[SETTINGS.index((1e-3, None, False))]
    for (tol, density, warm), (first, second), time in zip(SETTINGS, copies, times, strict=True):
        data_error, work = relative_error(first(x), exact_data), second.work
        before = work.convolutions + work.coarse_convolutions
        gradient_error = relative_error(gradient(second, x, measured), exact_gradient)
        yield [
            peak_index,
            f"{tol:.0e}",
            density or "full grid",
            "warm" if warm else "cold",
            f"{data_error:.1e}",
            f"{gradient_error:.1e}",
            work.convolutions + work.coarse_convolutions - before,
            f"{1e3 * time:.0f}",
            f"{baseline / time:.1f}×",
            "no" if work.unconverged_solves else "yes",
        ]


def main() -> None:
    settings = ["Peak index", "`tol`", "`samples_per_wavelength`", "Start"]
    results = ["Data error", "Gradient error", "Convolutions", "ms", "Speed-up", "Converged"]
    print_table(settings + results, (row for peak in (1.43, 1.53) for row in rows(peak)))


if __name__ == "__main__":
    main()

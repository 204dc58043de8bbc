"""The default beside a tuned ASPM, and beside itself with one part changed.

    python benchmarks/ablation.py [--only ls_strong ...] [--fresnel FoamDielIntTM.exp]

The goals and ASPM's settings are those that performance.py finds. Takes about seven minutes.
"""

import argparse
import math
import os
import warnings
from pathlib import Path
from unittest import mock

from _race import Method, Point, Race
from _scattering import print_table
from performance import DEFAULT, PROBLEMS, aspm, cells, fresnel_race, simulated_race

from bqnpm_torch import ConvergenceWarning

#: The SNR of the paper's ASPM after 100 iterations, and the tuned ASPM's subsets and step.
FOUND = {
    "ls_strong": (50.03, 60, 208),
    "peak_1.50": (44.16, 48, 365),
    "noisy_cell": (59.79, 24, 62.6),
    "fresnel": (math.nan, 8, 0.054),
}
NO_MODEL, NO_TERMS = "optimizer.use_hessian=false", "optimizer.sr1=null"
CURVATURE = {
    "No rank-1 terms": (NO_TERMS,),
    "No Hessian model": (NO_MODEL,),
    "Neither": (NO_MODEL, NO_TERMS),
}
PARTS = {
    "15 subsets": ("optimizer.n_subsets=15",),
    "Subsets in turn": ("optimizer.strategy=I",),
    "No momentum": ("optimizer.momentum=0",),
    "Solves to 1e-3": ("model.tol=1e-3",),
    "Solves on the full grid": ("model.samples_per_wavelength=null",),
}
LIMIT_SECONDS, FRESNEL_PASSES = 20, 32


def compare(name: str, race: Race) -> None:
    snr, count, step = FOUND[name]
    if math.isnan(snr):
        near_best = 1.01 * race.cost(race.run(DEFAULT.but("optimizer.tol=0"))[-1])

    def finish(method: Method) -> Point | None:
        if math.isnan(snr):
            points = race.run(method.but(f"max_passes={FRESNEL_PASSES}"))
            return next((point for point in points if race.cost(point) <= near_best), None)
        end = race.run(method, lambda p: p.snr_db >= snr or p.seconds > LIMIT_SECONDS)[-1]
        return end if end.snr_db >= snr else None

    rivals = {"Default": DEFAULT} | {
        f"Tuned ASPM, {n} dual steps": aspm(count, step, "spread").but(
            f"optimizer.prox_max_iter={n}"
        )
        for n in (5, 20, 40)
    }
    race.run(DEFAULT, lambda point: point.view_gradients > 2)  # Compiles the prox, if need be.
    rounds = [[finish(method) for method in rivals.values()] for _ in range(3)]
    points = {
        label: sorted(runs, key=lambda p: p.seconds if p else math.inf)[1]
        for label, *runs in zip(rivals, *rounds, strict=True)
    }
    changes = CURVATURE | (PARTS if name == "ls_strong" else {})
    points |= {label: finish(DEFAULT.but(*change)) for label, change in changes.items()}
    if name == "ls_strong":
        with mock.patch.dict(os.environ, BQNPM_NATIVE="0"):
            points["Prox in plain torch"] = finish(DEFAULT)
    rows = ([label, *cells(point, points["Default"])] for label, point in points.items())
    print_table([name, "Seconds", "View gradients", "Against the default"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--only", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--fresnel", type=Path, help="a file of the Institut Fresnel")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in arguments.only:
        compare(name, simulated_race(PROBLEMS[name]))
    if arguments.fresnel:
        compare("fresnel", fresnel_race(arguments.fresnel))


if __name__ == "__main__":
    main()

"""Time to a good image: the default beside the paper's recipes and a tuned ASPM.

    python benchmarks/performance.py [--only ls_strong ...] [--fresnel FoamDielIntTM.exp]

Takes about an hour. docs/performance.md gives the method.
"""

import argparse
import dataclasses
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import paper
from _configs import config
from _race import Method, Point, Race
from _scattering import print_table

from bqnpm_torch import ConvergenceWarning
from bqnpm_torch.data import Simulation, read_fresnel
from bqnpm_torch.recon import ModelSettings, Settings, Step, antenna_problem, simulated_problem

DEFAULT = Method()
PAPER = {
    "ASPM, paper": Method(("optimizer=aspm",)),
    "BQNPM-I, paper": Method(("optimizer=bqnpm_i",)),
}
SMALL = Simulation(shape=(48, 48, 48), voxel_size_m=50e-9 * 64 / 48, image_size=96, n_views=48)
PROBLEMS = {
    "ls_strong": Simulation(),
    "noisy_cell": dataclasses.replace(SMALL, phantom="cell", noise=0.1, refinement=1.5),
    "peak_1.50": dataclasses.replace(SMALL, peak_index=1.5),
}
# A run that has fallen this far below its own best SNR is diverging.
LOST_DB = 1.5

Finish = Callable[[Method, float], Point | None]


def aspm(subsets: int, step: float, strategy: str) -> Method:
    """Return ASPM with the default's solves and prox."""
    model, prox = DEFAULT.options["model"], config()["optimizer"]
    return PAPER["ASPM, paper"].but(
        f"optimizer.n_subsets={subsets}",
        f"optimizer.alpha={1 / step}",
        f"optimizer.strategy={strategy}",
        f"optimizer.prox_tol={prox['prox_tol']}",
        f"optimizer.prox_max_iter={prox['prox_max_iter']}",
        f"model.tol={model.tol}",
        f"model.samples_per_wavelength={model.samples_per_wavelength}",
        "max_iterations=null",
    )


def tune(
    finish: Finish, counts: list[int], step: float, strategy: str, limit: float
) -> list[tuple[str, Method]]:
    """Sweep ASPM's step down in factors of √2 for each count; return what finished, fastest first.

    A run is abandoned once it has taken a fifth longer than the best so far, and a count once a
    shorter step does worse than a longer one.
    """
    finished = []
    for count in counts:
        best = math.inf
        for length in (step * 2 ** (k / 2) for k in range(4, -4, -1)):
            method = aspm(count, length, strategy)
            point = finish(method, limit)
            if point:
                finished.append((point.seconds, f"S = {count}, step {length:.3g}", method))
                limit = min(limit, 1.2 * point.seconds)
            if (work := point.view_gradients if point else math.inf) > best:
                break
            best = work
    return [(name, method) for _, name, method in sorted(finished, key=lambda f: f[0])]


def median_finish(finish: Finish, methods: dict[str, Method]) -> dict[str, Point | None]:
    """Time short runs three times each, in turns."""
    rounds = [[finish(method, 60) for method in methods.values()] for _ in range(3)]
    return {
        name: sorted(points, key=lambda p: p.seconds if p else math.inf)[1]
        for name, points in zip(methods, zip(*rounds, strict=True), strict=True)
    }


def cells(point: Point | None, default: Point | None) -> list[str]:
    if point is None or default is None:
        return ["not reached" if point is None else f"{point.seconds:.2f}", "", ""]
    ratio = point.seconds / default.seconds
    return [f"{point.seconds:.2f}", str(point.view_gradients), f"{ratio:.1f}×"]


def probed_alpha(race: Race) -> float:
    """Return the curvature that the default measures. This also compiles the prox, if need be."""
    race.run(DEFAULT, lambda point: point.view_gradients > 8)
    return race.optimizer.state_dict()["state"][0]["probe"]["alpha"]


def compare(race: Race, recipes: dict[str, list[Point]], *references: Method) -> None:
    """Print one problem's table. ``references`` seek a lower cost."""
    step = 1 / probed_alpha(race)
    runs = {"Default": race.run(DEFAULT)} | recipes
    views = race.acquisition.n_views
    counts = sorted({views, views // 2, views // 4, 4})
    final = {name: race.cost(points[-1]) for name, points in runs.items()}
    ends = [race.cost(race.run(method)[-1]) for method in references]
    near_best = 1.01 * min(*final.values(), *ends)
    by_cost = {name: race.first_below(points, near_best) for name, points in runs.items()}
    target = runs["ASPM, paper"][-1].snr_db

    def to_snr(method: Method, limit: float) -> Point | None:
        peak = -math.inf

        def done(point: Point) -> bool:
            nonlocal peak
            peak = max(peak, point.snr_db)
            return peak >= target or point.seconds > limit or point.snr_db < peak - LOST_DB

        end = race.run(method, done)[-1]
        return end if end.snr_db >= target else None

    def to_cost(method: Method, limit: float) -> Point | None:
        return race.first_below(race.run(method, lambda p: p.seconds > limit), near_best)

    by_snr = {
        n: next((p for p in points if p.snr_db >= target), None) for n, points in runs.items()
    }
    finish, first = (to_cost, by_cost) if math.isnan(target) else (to_snr, by_snr)
    # Where the default misses a goal, the others get as long as its whole run.
    to_goal, to_near = (p["Default"] or runs["Default"][-1] for p in (first, by_cost))
    if to_goal.view_gradients < 2 * views:  # Try the likely winner first, to cut the others short.
        counts.reverse()
    short = {"Default": DEFAULT}
    limit = max(1.5 * to_goal.seconds, runs["ASPM, paper"][-1].seconds / 20)
    for label, strategy in ("ASPM, tuned", "I"), ("ASPM, tuned, in our order", "spread"):
        ranked = tune(finish, counts, step, strategy, limit)
        name = f"{label} ({ranked[0][0]})" if ranked else label
        short |= {name: ranked[0][1]} if ranked else {}
        reached = [to_cost(method, 2.5 * to_near.seconds) for _, method in ranked[:2]]
        by_cost[name] = min(filter(None, reached), key=lambda p: p.seconds, default=None)
    if not math.isnan(target):
        by_snr |= median_finish(to_snr, short)

    goals = {} if math.isnan(target) else {f"{target:.2f} dB": by_snr}
    print_race(goals | {"1%": by_cost}, {n: (points[-1], final[n]) for n, points in runs.items()})


def print_race(
    goals: dict[str, dict[str, Point | None]], ends: dict[str, tuple[Point, float]]
) -> None:
    """Print when each method met each goal, and the point and cost at which it ended."""

    def row(name: str) -> list[str]:
        met = [c for at in goals.values() for c in cells(at.get(name), at["Default"])]
        if name not in ends:
            return [name, *met, ""]
        end, cost = ends[name]
        snr = "" if math.isnan(end.snr_db) else f", {end.snr_db:.2f} dB"
        return [name, *met, f"{cost:.5g}{snr} at {end.seconds:.0f} s"]

    work = ["View gradients", "Against the default"]
    header = [c for goal in goals for c in (f"Seconds to {goal}", *work)]
    print_table(["Method", *header, "Final cost"], map(row, goals["1%"]))


def kept_run(race: Race, method: Method, folder: Path) -> list[Point]:
    """Run a recipe on ls_strong as ``paper.py`` does, which spares that script the same run."""
    points = []

    def watch(step: Step) -> None:
        points.append(race.point(step.x, step.seconds, step.work["view_gradients"]))

    settings = {"optimizer": method.overrides[0].removeprefix("optimizer=")}
    paper.run(settings, ["+experiment=ls_strong", "+study=methods"], folder, watch=watch)
    return points


def simulated_race(simulation: Simulation) -> Race:
    # On a coarser grid of the same sample, this weight and α pose the same problem.
    problem = simulated_problem(simulation, Settings(weight=64.0**-3))
    judge = ModelSettings(tol=1e-3, samples_per_wavelength=4.5)
    return Race(problem, judge, [f"paper.alpha={0.05 * simulation.shape[0] / 64}"])


def fresnel_race(path: Path) -> Race:
    scan = read_fresnel(path)
    one = {"scattered": scan.scattered[2:3], "frequencies_hz": scan.frequencies_hz[2:3]}
    return Race(antenna_problem(dataclasses.replace(scan, **one)), ModelSettings(tol=1e-4))


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--only", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--fresnel", type=Path, help="a file of the Institut Fresnel")
    parser.add_argument("--keep", type=Path, help="a new folder for paper.py --output to go on in")
    arguments = parser.parse_args()
    if arguments.keep and arguments.keep.exists():
        parser.error(f"{arguments.keep} exists, and every run here must be timed afresh")
    warnings.simplefilter("ignore", ConvergenceWarning)  # Sweeps run into steps that diverge.

    for name in arguments.only:
        print(f"## {name}\n")
        race = simulated_race(PROBLEMS[name])
        if name == "ls_strong" and arguments.keep:
            recipes = {n: kept_run(race, method, arguments.keep) for n, method in PAPER.items()}
        else:
            recipes = {n: race.run(method) for n, method in PAPER.items()}
        compare(race, recipes)
    if arguments.fresnel:
        print("## Fresnel, the third frequency from an empty start\n")
        race = fresnel_race(arguments.fresnel)
        # The paper's α is for its own problem, and diverges here.
        alpha = f"paper.alpha={probed_alpha(race)}", "paper.iterations=200"
        recipes = {n: race.run(method.but(*alpha)) for n, method in PAPER.items()}
        compare(race, recipes, DEFAULT.but("optimizer.tol=0"))


if __name__ == "__main__":
    main()

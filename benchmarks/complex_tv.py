"""Complex TV under a cheap model, beside an earlier release: the seconds to 0.5% of the best cost.

    python benchmarks/complex_tv.py CHECKOUT

The problems are the MRI and the ptychography of ``examples/`` at 96², with every default. Each
release runs in processes of its own, in turns, on one thread. Takes about three minutes.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from _scattering import print_table

_HERE = Path(__file__).resolve().parent
_NEAR, _PASSES, _ROUNDS = 1.005, 40, 3
# The checkout's package is imported first, so this file's own does not take its place.
_RUN = f"""
import json, sys, bqnpm_torch
sys.path.insert(0, {str(_HERE)!r})
import drop_in
problem, count = drop_in.PROBLEMS[sys.argv[1]](96), int(sys.argv[2])
for drop_in.MOST_PASSES in 2, {_PASSES}:  # The first run pays for imports and compiling.
    points = drop_in.trace(drop_in.bqnpm, problem, 0, count=count)
print(json.dumps(points))
"""


def trace(root: Path, name: str, count: int) -> list[list[float]]:
    command, env = [sys.executable, "-c", _RUN, name, str(count)], {"OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, cwd=root, env=os.environ | env))


def row(release: Path, name: str, count: int) -> list[object]:
    runs = [[trace(root, name, count) for root in (_HERE.parent, release)] for _ in range(_ROUNDS)]
    goal = _NEAR * min(cost for run in runs[0] for cost, _ in run)
    ours, theirs = (
        min(next((s, n) for n, (cost, s) in enumerate(run, 1) if cost <= goal) for run in repeats)
        for repeats in zip(*runs, strict=True)
    )
    cells = (cell for seconds, passes in (ours, theirs) for cell in (passes, f"{seconds:.2f}"))
    return [name, count, *cells, f"{theirs[0] / ours[0]:.1f}"]


def main(release: Path) -> None:
    cases = ("MRI", 4), ("MRI", 6), ("Ptychography", 4), ("Ptychography", 24)
    heading = ["Problem", "Subsets", "Passes", "Seconds", "Release", "Seconds", "Times sooner"]
    print_table(heading, (row(release, *case) for case in cases))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

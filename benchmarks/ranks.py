"""Two one-thread ranks beside one, on ls_strong with four views per subset.

    python benchmarks/ranks.py

Takes about a minute.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _scattering import print_table

from bqnpm_torch.recon import Result, read_result

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "reconstruct.py"
SETTINGS = ["optimizer.n_subsets=15", "max_passes=2", "monitor_every=0", "progress=false"]


def run(ranks: int) -> Result:
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *torchrun, f"--nproc-per-node={ranks}", str(SCRIPT)]
        command += ["+experiment=ls_strong", *SETTINGS, f"hydra.run.dir={folder}"]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(command, env=one_thread, check=True, stdout=subprocess.DEVNULL)
        return read_result(folder)


def main() -> None:
    results = {ranks: run(ranks) for ranks in (1, 2)}
    one = results[1]
    rows = [
        [
            ranks,
            f"{result.summary['seconds']:.1f}",
            f"{one.summary['seconds'] / result.summary['seconds']:.2f}×",
            f"{1000 * result.summary['optimizer_seconds'] / result.summary['iteration']:.1f}",
            f"{np.abs(result.refractive_index - one.refractive_index).max():.0e}",
        ]
        for ranks, result in results.items()
    ]
    print_table(["Ranks", "Seconds", "Speed-up", "Prox and update, ms", "Largest difference"], rows)
    gradients = one.summary["seconds"] - one.summary["optimizer_seconds"]
    print(f"One view's gradient: {1000 * gradients / one.summary['view_gradients']:.0f} ms")


if __name__ == "__main__":
    main()

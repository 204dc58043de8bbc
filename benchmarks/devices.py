"""The same reconstructions on several devices: their seconds, and that they end alike.

    python benchmarks/devices.py cpu cuda [--size 64]

Each device first runs a few steps off the clock, to compile the prox.
"""

import argparse
import functools
import warnings

from _scattering import print_table

from bqnpm_torch import BQNPM, ConvergenceWarning
from bqnpm_torch.data import Simulation
from bqnpm_torch.recon import RunOptions, Settings, simulated_problem, solve

METHODS = {"Default": BQNPM, "No Hessian model": functools.partial(BQNPM, use_hessian=False)}
PASSES = 3


def row(size: int, name: str, device: str) -> list[str]:
    simulation = Simulation(shape=(size,) * 3, image_size=2 * size)
    problem = simulated_problem(simulation, Settings(device=device))
    quiet = functools.partial(RunOptions, optimizer=METHODS[name], progress=False, monitor_every=0)
    solve(problem, quiet(max_iterations=4))
    end = solve(problem, quiet(max_passes=PASSES)).summary
    seconds = (f"{end[key]:.2f}" for key in ("seconds", "optimizer_seconds"))
    return [name, device, *seconds, f"{end['cost']:.6g}", f"{end['snr_db']:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("devices", nargs="+")
    parser.add_argument("--size", type=int, default=64)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    header = ["Method", "Device", f"Seconds for {PASSES} passes", "In the optimizer", "Cost", "SNR"]
    print_table(header, (row(arguments.size, m, d) for m in METHODS for d in arguments.devices))


if __name__ == "__main__":
    main()

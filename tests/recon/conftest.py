import subprocess
import sys
from pathlib import Path

import pytest

from bqnpm_torch.data import Simulation

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "reconstruct.py"


@pytest.fixture
def small():
    """A 2D problem whose pass takes a few hundredths of a second."""
    return Simulation(shape=(24, 24), voxel_size_m=80e-9, n_views=11, image_size=48, noise=0.02)


@pytest.fixture
def small_arguments():
    """The same problem, on the command line."""
    data = "shape=[24,24] voxel_size_m=80e-9 n_views=11 image_size=48 noise=0.02"
    return [f"data.{setting}" for setting in data.split()] + ["progress=false"]


@pytest.fixture
def launch(tmp_path):
    """Start the script as a process of its own, which is ended with the test."""
    started = []

    def start(*arguments, ranks=1):
        torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        launcher = [*torchrun, f"--nproc-per-node={ranks}"] if ranks > 1 else []
        command = [sys.executable, *launcher, SCRIPT, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            process.terminate()
            process.communicate(timeout=60)

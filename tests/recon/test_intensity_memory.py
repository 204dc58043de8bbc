"""The memory check against what a run on intensities really takes."""

import subprocess
import sys

import pytest

# In a process of its own, whose peak no other test has raised.
RUN = """
import re, numpy as np
from bqnpm_torch.data import FieldStack
from bqnpm_torch.physics import illumination_cone
from bqnpm_torch.recon import loop, reconstruct

def held(name):
    return 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

loop.check_memory = lambda needed, *_: print(needed, held("VmRSS"))
images = 1 + 0.05 * np.random.default_rng(0).random((8, 112, 112))
optics = {"wavelength_m": 0.6e-6, "pixel_size_m": 0.6e-6, "medium_index": 1.33, "na": 0.25}
stack = FieldStack(intensity=images, illumination=illumination_cone(8, 0.1).numpy(), **optics)
options = {"absorption": True, "calibrate": False, "max_iterations": 10, "device": "cpu"}
reconstruct(stack, depth_m=160e-6, progress=False, monitor_every=0, **options)
print(held("VmHWM"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_an_absorbing_run_takes_about_the_memory_that_is_foreseen():
    run = subprocess.run([sys.executable, "-c", RUN], capture_output=True, text=True, check=True)
    foreseen, before, peak = map(float, run.stdout.split())
    assert 0.6 < (peak - before) / foreseen < 1.25

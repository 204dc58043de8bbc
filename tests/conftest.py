import gc
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from bqnpm_torch._memory import spare_page_faults
from bqnpm_torch.cli._reconstruct import main
from tests import second_device

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]


def pytest_addoption(parser):
    text = "run the tests marked cuda on the device of tests/second_device.py"
    parser.addoption("--second-device", action="store_true", help=text)


def pytest_configure(config):
    config.gpu = torch.device("cuda", 0) if torch.cuda.is_available() else None
    if config.getoption("--second-device"):
        config.gpu = second_device.install()
    spare_page_faults()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    # Two workers on all cores each would fight over them; subprocesses inherit the limit.
    if hasattr(config, "workerinput"):
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and item.config.gpu is None:
        pytest.skip("no CUDA device; use --second-device")


@pytest.fixture
def gpu(request):
    """A CUDA device, or the one that stands in for it. The test must be marked ``cuda``."""
    return request.config.gpu


@pytest.fixture
def tally(gpu):
    """What the stand-in device has counted since the test began."""
    if gpu.type != second_device.NAME:
        pytest.skip("only --second-device keeps count")
    gc.collect()
    second_device.tally.reset()
    second_device.graphs.clear()
    return second_device.tally


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.cuda)])
def device(request, gpu):
    return gpu if request.param == "gpu" else torch.device("cpu")


@pytest.fixture(autouse=True)
def isolated(tmp_path_factory, monkeypatch):
    """Seed torch, and keep caches out of the user's home."""
    torch.manual_seed(0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(os.environ.get("BQNPM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        missing = pytest.fail if os.environ.get("BQNPM_REQUIRE_DATA") else pytest.skip
        missing(f"public data sets not found in {folder}; set BQNPM_DATA")
    return folder


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Run the command line in this process and an empty folder; return what it exits with."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bqnpm-reconstruct", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return 0

    return run

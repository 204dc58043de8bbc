"""A file that cannot be replaced, as on Windows while it is open, never costs the run."""

import errno
import json
import os
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest

from bqnpm_torch.recon import read_result
from bqnpm_torch.run._checkpoint import RunState

SMALL = ["data.shape=[16,16]", "data.n_views=6", "data.image_size=32", "progress=false"]


@pytest.fixture
def refuse(monkeypatch):
    """Make it fail to put a file at any path of which ``condition`` holds."""
    replace = os.replace

    def install(condition):
        def refusing(source, target):
            if condition(Path(target)):
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)

    return install


def test_open_files_get_a_spare_from_which_the_run_goes_on(command, refuse, caplog, capsys):
    assert command(*SMALL, "max_iterations=6", "hydra.run.dir=whole") == 0
    assert command(*SMALL, "max_iterations=2", "hydra.run.dir=out") == 0
    refuse(lambda path: path.parent.name == "out" and ".new." not in path.name)
    assert command("resume=out", "max_iterations=4", "checkpoint_seconds=0") == 0
    summary = read_result("out/result.new.h5").summary
    assert summary["iteration"] == 4
    assert RunState.load(Path("out"), "cpu").work["view_gradients"] == summary["view_gradients"]
    assert re.search(r"warning: .*saved as \S+result\.new\.h5", capsys.readouterr().out)
    assert "result.new.h5" in json.loads(Path("out/summary.new.json").read_text())["warnings"][-1]
    assert Path("out/history.new.csv").read_text().splitlines()[-1].startswith("4,")
    assert caplog.text.count("checkpoint.new.pt") == caplog.text.count("history.new.csv") == 1

    assert command("resume=out") == 0  # With the limit that the spare config holds.
    assert read_result("out/result.new.h5").summary["iteration"] == 4

    refuse(lambda path: False)
    assert command("resume=out", "max_iterations=6") == 0
    result = read_result("out")
    np.testing.assert_array_equal(result.refractive_index, read_result("whole").refractive_index)
    assert read_result("out/earlier/2").summary["iteration"] == 4
    assert not [*Path("out").glob("*.new.*"), *Path("out").glob(".*")]


def test_the_volume_leaves_a_folder_that_takes_nothing(command, refuse, capsys, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    refuse(lambda path: path.parent.name == "out")
    assert command(*SMALL, "max_iterations=2", "hydra.run.dir=out") == 0
    told = re.search(r"saved as (\S+result\.h5)", capsys.readouterr().out)
    assert read_result(told[1]).summary["iteration"] == 2

import importlib
import signal
from pathlib import Path

import pytest

SMALL = "shape=[24,24] voxel_size_m=80e-9 n_views=12 image_size=48"
OVERRIDES = ["+experiment=ls_strong", *(f"data.{setting}" for setting in SMALL.split())]
OVERRIDES += ["paper.alpha=2.0", "paper.iterations=10"]


def test_an_interrupted_run_goes_on_and_a_finished_one_is_kept(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    paper, seen = importlib.import_module("paper"), []

    def watch(step):
        seen.append(step.iteration)
        if step.iteration == 4:
            signal.raise_signal(signal.SIGINT)

    def snr_curve(folder, **options):
        run = paper.run({"optimizer": "bqnpm_ii"}, OVERRIDES, tmp_path / folder, **options)
        return [row["snr_db"] for row in run.curve]

    with pytest.raises(SystemExit, match="same command"):
        snr_curve("broken", watch=watch)
    assert len(seen) < 10
    resumed, kept = (snr_curve("broken", watch=watch) for _ in range(2))
    assert seen == list(range(1, 11))
    assert resumed == kept == snr_curve("whole")

"""Any path works as the shell hands it over."""

import random
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from bqnpm_torch.cli._paths import for_hydra
from bqnpm_torch.recon import read_result

QUICK = ["+experiment=measured", "model=rytov", "max_iterations=1", "progress=false"]


def save_fields(path, views=4):
    field = np.tile(np.exp(0.3j * np.hanning(16)), (views, 1))
    optics = {"wavelength_m": 5e-7, "pixel_size_m": 1e-7, "medium_index": 1.33}
    with Path(path).open("wb") as file:
        np.savez(file, field=field, rotation_rad=np.linspace(0, 3, views), **optics)


def composed(*arguments):
    with initialize_config_module("bqnpm_torch.configs", version_base="1.3"):
        overrides = ["+experiment=measured", *map(for_hydra, arguments)]
        return compose("config", overrides, return_hydra_config=True)


def test_a_run_and_its_resumption_with_awkward_paths(command, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder = Path("Müller's 5 µm (a=1, b&c) [#2] ${x}")
    folder.mkdir()
    save_fields(folder / "1,2.npz")
    Path("[1] angles°.txt").write_text("0\n50\n100\n150\n")
    np.save(folder / "mask.npy", np.arange(16))
    paths = [f"data.path=~/{folder}/1,2.npz", "data.rotation_deg=[1] angles°.txt"]
    assert command(*QUICK, *paths, f"data.mask_path={folder}/mask.npy", "hydra.run.dir=1.10") == 0
    assert command("resume=1.10", "max_iterations=2", "hydra.run.dir=~/Läufe (1,2)") == 0
    before, after = (read_result(name).summary["iteration"] for name in ("1.10", "Läufe (1,2)"))
    assert after == before + 1


def test_sweeps_over_files_and_settings(command):
    for name, views in ("ä,1.npz", 4), ("2024_03_15", 6):
        save_fields(name, views)
    arguments = ["data.path=ä,1.npz,2024_03_15", "hydra.sweep.dir=Ü [1,2]"]
    assert command("-m", *QUICK, *arguments) == 0
    assert [len(read_result(f"Ü [1,2]/{job}").misfit_per_view) for job in (0, 1)] == [4, 6]


def test_a_missing_file_is_named_as_it_was_typed(command):
    assert command(*QUICK, "data.path=Müller (1,2).npz").endswith("Müller (1,2).npz: no such file")


@pytest.mark.parametrize(
    "argument",
    [
        "data.path='a (1).npz'",
        'data.path="ü.npz"',
        r"data.path=a\ \(1\).npz",
        "data.path='a,1.npz',b.npz",
        "data.path=choice(a.npz,b.npz)",
        "data.path=${oc.env:HOME}/a.npz",
        "data.mask_path=null",
        "data.rotation_deg=[0,90,180]",
        "data.illumination=[[1,0],[0.8,0.6]]",
        "hydra.run.dir='out/${now:%H}, b'",
        "hydra.sweep.subdir=${hydra.job.num}",
        "smoothing=1,2",
        "--multirun",
    ],
)
def test_what_hydra_understood_before_is_left_alone(argument):
    assert for_hydra(argument) == argument


def test_random_names_arrive_unchanged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chance = random.Random(0)
    pieces = [*"üµ ()[]{},=&#'\"\\$:@*?+-_.;!1e", "${", "true", "1.10", "2024_03"]
    keys = (
        "resume",
        "data.path",
        "data.background_path",
        "data.illumination",
        "data.led_positions_m",
    )
    for _ in range(8):
        names = {key: "".join(chance.choices(pieces, k=chance.randint(2, 6))) for key in keys}
        for name in names.values():
            Path(name).touch()
        config = composed(*(f"{key}={name}" for key, name in names.items()))
        assert {key: OmegaConf.select(config, key) for key in keys} == names

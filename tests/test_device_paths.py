"""Every user's path on a GPU, or on the device that stands in for one."""

import dataclasses

import numpy as np
import pytest

from benchmarks.beads import Bead
from benchmarks.instrument import faulty
from bqnpm_torch.data import Simulation, read_fresnel, write_fields
from bqnpm_torch.recon import loop, read_result, reconstruct
from tests.data.test_fresnel import rows
from tests.recon.balls import Scene
from tests.recon.kinds import images

pytestmark = pytest.mark.cuda

SIMULATED = Simulation(shape=(12, 12), voxel_size_m=80e-9, n_views=6, image_size=24)
BRIEF = {"progress": False, "max_passes": 2, "n_subsets": 2}


def data_of(kind, folder):
    if kind == "antennas":
        (folder / "antennas").write_text("".join(rows()))
        return read_fresnel(folder / "antennas"), {"voxels": 8}
    if kind == "scanned_3d":
        stack = Bead(((0.6, 1.36),), (0.1, 0.1, 0), 20, n_views=6, noise=0.02).stack()
        drift = np.exp(0.3j * np.cos(np.arange(6))).astype(np.complex64)
        return dataclasses.replace(stack, field=stack.field * drift[:, None, None]), {}
    if kind == "aberrated":
        return faulty(Bead(cone_deg=50, pixels=48, n_views=12), pupil=0.5), {}
    if kind == "rotating_3d":
        return Scene(ndim=3, pixels=12, pixel=0.25, radius=0.8, n_views=6, noise=0.05).stack(), {}
    return SIMULATED if kind == "simulated" else images(kind), {}


def assert_same(ours, theirs):
    contrast = np.linalg.norm(theirs.refractive_index - theirs.medium_index)
    assert np.linalg.norm(ours.refractive_index - theirs.refractive_index) < 0.02 * contrast


@pytest.mark.parametrize(
    "kind",
    ["simulated", "antennas", "scanned", "scanned_3d", "rotating_3d", "aberrated", "intensities"],
)
def test_a_reconstruction_is_the_cpus(kind, gpu, tmp_path):
    (data, options), steps = data_of(kind, tmp_path), []
    ours = reconstruct(data, device=gpu, callback=steps.append, **options, **BRIEF)
    assert {step.x.device for step in steps} == {gpu}
    assert_same(ours, reconstruct(data, device="cpu", **options, **BRIEF))


def test_the_command_writes_a_run_that_goes_on_anywhere(gpu, command, tmp_path):
    write_fields(path := tmp_path / "fields.h5", images("rotating"))
    arguments = "+experiment=measured", f"data.path={path}", "progress=false", "hydra.run.dir=run"
    assert command(*arguments, f"device={gpu}", "max_iterations=2") == 0
    resumed = [
        reconstruct(path, device=device, resume="run", max_iterations=5, progress=False)
        for device in (gpu, "cpu")
    ]
    assert resumed[0].summary["iteration"] > read_result("run").summary["iteration"]
    assert_same(*resumed)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("simulated", "lippmann_schwinger"),
        ("simulated", "multislice"),
        ("simulated", "born"),
        ("scanned", "auto"),
        ("rotating", "auto"),
    ],
)
def test_the_peak_of_memory_is_foreseen(kind, model, gpu, tally, monkeypatch):
    bead = Bead(((1.2, 1.36),), (0.1, 0.1, 0), 32, n_views=16, noise=0.02)
    if kind == "simulated":
        data = Simulation(shape=(24,) * 3, voxel_size_m=80e-9, n_views=16, image_size=48)
        data = data if model == "lippmann_schwinger" else dataclasses.replace(data, model="born")
    else:
        data = bead.but(cone_deg=50 if kind == "scanned" else None).stack()
    foreseen, before = [], tally.held
    monkeypatch.setattr(loop, "check_memory", lambda needed, *_: foreseen.append(needed))
    reconstruct(data, device=gpu, model=model, progress=False, max_iterations=8)
    assert 1 / 1.5 < foreseen[0] / (tally.peak - before) < 1.5


@pytest.mark.parametrize("kind", ["simulated", "antennas", "scanned_3d", "rotating_3d"])
def test_a_later_gradient_of_a_subset_uploads_nothing(kind, gpu, tally, tmp_path, monkeypatch):
    backward, uploads = loop.Objective.backward, {}

    def counted(objective, x, subset, flags):
        before, evaluation = tally.uploads, backward(objective, x, subset, flags)
        uploads.setdefault((objective, subset), []).append(tally.uploads - before)
        return evaluation

    monkeypatch.setattr(loop.Objective, "backward", counted)
    data, options = data_of(kind, tmp_path)
    if kind.endswith("3d"):
        options = {"calibrate": False, "refine_focus": False}
    reconstruct(data, device=gpu, **options, **BRIEF)
    assert {count for counts in uploads.values() for count in counts[1:]} == {0}

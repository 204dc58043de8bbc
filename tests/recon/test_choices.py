"""What a run chooses by itself: the model, and with withheld views the smoothing."""

import dataclasses

import numpy as np
import pytest
import torch

from benchmarks.beads import Bead
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon import Settings, measured_problem, reconstruct
from bqnpm_torch.recon._model_choice import multislice_error

POLYSTYRENE = Bead(((1.0, 1.59),), (0.3, 0.2), pixel=0.1)


def run(stack, **options):
    return reconstruct(stack, progress=False, **options)


def test_a_cell_gets_multislice_unless_another_model_is_named():
    auto, named = run(Bead().stack()), run(Bead().stack(), model="lippmann_schwinger")
    assert auto.summary["models"][-1] == "multislice"
    assert auto.summary["convolutions"] == 0 < named.summary["convolutions"]
    assert Bead().error(auto) < 1.1 * Bead().error(named)


@pytest.mark.parametrize(("cone_deg", "error"), [(None, 0.06), (50, 0.1)])
def test_polystyrene_gets_lippmann_schwinger(cone_deg, error):
    bead = POLYSTYRENE.but(cone_deg=cone_deg)
    result = run(bead.stack())
    assert result.summary["models"][-1] == "lippmann_schwinger"
    assert bead.error(result) < error


def test_multislice_is_judged_on_the_sample_however_little_of_the_box_that_fills():
    bead = Bead(((0.4, 1.39),), (0.0, 0.0, 0.0), pixel=0.15, pixels=48, n_views=4, cone_deg=40)
    recording, errors = Recording.of(bead.stack(), torch.float32, "cpu"), []
    for n in 16, 48:  # In the wider box, a solve starts from the multi-slice model.
        grid = Grid((n, n, n), 1.5e-7)
        index = torch.tensor(bead.truth(grid.shape, grid.voxel_size_m).real).float()
        x = recording.microscope.camera(grid).potential(index)
        errors.append(multislice_error(recording, grid, x, Settings()))
    assert errors[1] > errors[0] / 2


def test_a_revised_plan_resumes_to_the_same_volume(tmp_path):
    stack, halts = POLYSTYRENE.stack(), []
    whole = run(stack)

    def interrupt(step):
        if step.stage == 1:
            halts.append(step.iteration)
            if len(halts) == 3:
                raise RuntimeError("the power fails")

    with pytest.raises(RuntimeError, match="power"):
        run(stack, output=tmp_path, checkpoint_seconds=0, callback=interrupt)
    resumed = run(stack, resume=tmp_path)
    np.testing.assert_array_equal(resumed.refractive_index, whole.refractive_index)


def test_withheld_views_are_predicted_and_do_not_shape_the_volume():
    stack, options = Bead(noise=0.05).stack(), {"calibrate": False, "refine_focus": False}
    field = stack.field.copy()
    field[[4, 15]] = field[[15, 4]]
    honest, swapped = (
        run(data, holdout=[4, 15], **options)
        for data in (stack, dataclasses.replace(stack, field=field))
    )
    assert honest.summary["holdout_misfit"] == pytest.approx(0.05, rel=0.25)
    assert swapped.summary["holdout_misfit"] > 0.3
    np.testing.assert_allclose(swapped.refractive_index, honest.refractive_index, atol=3e-4)
    with pytest.raises(InputError, match="holdout"):
        run(stack, holdout=[24])


def test_withheld_views_mend_a_weight_that_is_far_too_small():
    bead = Bead(noise=0.1, n_views=12, pixels=48)
    weight = run(bead.stack()).summary["weight"] / 16
    plain, chosen = (run(bead.stack(), weight=weight, smoothing=s) for s in (1.0, "auto"))
    assert chosen.summary["smoothing"] >= 4
    assert bead.error(chosen) < 0.8 * bead.error(plain)


def test_a_loop_of_ones_own_gets_the_whole_grid_and_the_focus():
    problem, x, notes = measured_problem(Bead().stack(focus_m=1e-6)), None, {}
    for build in problem.stages:
        stage = build(x, notes)
        x, notes = stage.start, notes | stage.notes
        assert x.shape == stage.misfit.acquisition.grid.shape == problem.grid.shape
    assert abs(notes["focus_m"]) < 0.1e-6

"""An objective's aberration, on exact partial-wave fields behind an independent pupil."""

import functools
import json

import numpy as np
import pytest

from benchmarks.beads import Bead
from benchmarks.instrument import aberrated, aberration, faulty
from benchmarks.intensity import from_the_rim
from bqnpm_torch.errors import DataWarning
from bqnpm_torch.recon import reconstruct

_SPHERE = Bead(((0.7, 1.375), (1.5, 1.355)), (0.4, 0.2, 0.5), pixels=36, n_views=14)
BEADS = {"turn": Bead(), "3D turn": _SPHERE, "3D scan": _SPHERE.but(cone_deg=45)}

pytestmark = pytest.mark.filterwarnings("error::bqnpm_torch.errors.DataWarning")


@functools.cache
def perfect_error(name):
    result = reconstruct(BEADS[name].stack(), progress=False)
    assert not any(result.summary["calibration"]["pupil"].values())
    return BEADS[name].error(result)


@pytest.mark.parametrize(("name", "within"), [("turn", 0.03), ("3D turn", 0.1), ("3D scan", 0.02)])
def test_an_aberration_is_found_reported_and_drawn(name, within, tmp_path):
    bead = BEADS[name]
    result = reconstruct(faulty(bead, 1, pupil=0.4), progress=False, output=tmp_path)
    assert bead.error(result) < 1.1 * perfect_error(name)
    found = json.loads((tmp_path / "summary.json").read_text())["calibration"]
    true = aberration(0.4, 1, bead.ndim)
    assert np.linalg.norm([c - true.get(mode, 0) for mode, c in found["pupil"].items()]) < within
    assert found["corrected"] == ["pupil"]
    assert (tmp_path / "pupil.png").stat().st_size


@pytest.mark.parametrize("model", ["multislice", "rytov"])
def test_a_run_behind_an_aberration_resumes_to_the_same_volume(model, tmp_path):
    run = functools.partial(reconstruct, faulty(Bead(), pupil=0.4), progress=False, model=model)
    whole = run(max_iterations=12)
    run(max_iterations=5, output=tmp_path)
    resumed = run(max_iterations=12, resume=tmp_path)
    np.testing.assert_array_equal(resumed.refractive_index, whole.refractive_index)
    assert resumed.summary["calibration"] == whole.summary["calibration"]
    assert Bead().error(whole) < 0.06


@pytest.mark.parametrize("amount", [-0.7, 0.9])
def test_strong_spherical_aberration_is_not_taken_for_its_opposite(amount):
    fields = aberrated(Bead(pixels=112).stack(), {"spherical": amount})[:, 24:-24]
    result = reconstruct(Bead().stack(field=fields), progress=False)
    assert result.summary["calibration"]["pupil"]["spherical"] == pytest.approx(amount, abs=0.2)
    assert Bead().error(result) < 0.06


def test_without_calibration_the_pupil_stays_perfect():
    with pytest.warns(DataWarning, match="calibrate=true"):
        result = reconstruct(faulty(Bead(), pupil=0.4), progress=False, calibrate=False)
    assert not any(result.summary["calibration"]["pupil"].values())
    assert Bead().error(result) > 2 * perfect_error("turn")


@pytest.mark.parametrize("ndim", [2, 3])
def test_beams_at_the_pupils_edge_fit_as_well_as_others(ndim):
    bead = BEADS["3D scan"] if ndim == 3 else Bead(cone_deg=45)
    edge = from_the_rim(bead.but(fine_edge=True), 0.98)
    result = reconstruct(edge.stack(), progress=False)
    assert result.summary["misfit"] < 2.5 * bead.noise and edge.error(result) < 0.11
    assert result.summary["calibration"]["corrected"] == []


@pytest.mark.parametrize(("ndim", "most"), [(2, 0.09), (3, 0.12)])
def test_spherical_aberration_is_found_under_beams_at_the_pupils_edge(ndim, most):
    edge = from_the_rim((_SPHERE if ndim == 3 else Bead()).but(fine_edge=True), 0.98)
    result = reconstruct(faulty(edge, 1, pupil=0.4), progress=False)
    true = aberration(0.4, 1, ndim)["spherical"]
    assert result.summary["calibration"]["pupil"]["spherical"] == pytest.approx(true, abs=0.06)
    assert edge.error(result) < most


def test_light_that_the_pupils_edge_cuts_off_is_no_absorption():
    edge = from_the_rim(_SPHERE.but(na=1.0, fine_edge=True), 0.997)
    result = reconstruct(edge.stack(), progress=False)
    assert result.extinction is None and edge.error(result) < 0.16


def test_absorption_is_not_taken_for_spherical_aberration():
    stack = faulty(_SPHERE.but(pixels=48, n_views=20), absorption=0.01)
    assert reconstruct(stack, progress=False).summary["calibration"]["corrected"] == []

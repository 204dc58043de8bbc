import numpy as np
import pytest

from benchmarks.instrument import spoiled
from benchmarks.odtbrain_data import load_fdtd_2d, load_hl60
from benchmarks.odtbrain_quality import compartments
from bqnpm_torch.data import bin_pixels, select_views
from tests.recon.balls import quick


def test_twenty_views_of_the_fdtd_cell_reach_the_target(outside_data):
    data = load_fdtd_2d(outside_data / "odtbrain")
    result = quick(select_views(data.stack, 5), max_passes=5)
    assert data.error(result.refractive_index) < 0.118
    assert result.summary["focus_m"] / data.stack.wavelength_m == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:left out view 3")
def test_faults_in_the_fdtd_cell_are_mended(outside_data):
    data = load_fdtd_2d(outside_data / "odtbrain")
    faults = {"axis": 4, "jitter": 1, "offsets": 3, "ramps": 0.5, "flicker": 0.1, "dark": 3}
    result = quick(spoiled(select_views(data.stack, 4), **faults))
    assert data.error(result.refractive_index) < 0.13
    assert result.summary["calibration"]["axis_offset_px"] == pytest.approx(4, abs=0.4)


def test_the_hl60_nucleus_lies_below_the_cytoplasm(outside_data):
    stack = bin_pixels(select_views(load_hl60(outside_data / "odtbrain"), 7), 4)
    result = quick(stack, model="rytov", max_passes=2)
    nucleus, cytoplasm = compartments(result.refractive_index, result.medium_index)
    assert stack.medium_index + 0.01 < nucleus.min()
    assert nucleus.max() < cytoplasm.min()


def test_a_uniform_cell_shows_no_nucleus():
    distance = np.linalg.norm(np.indices((40, 36, 32)).T - [22, 17, 15], axis=-1).T
    nucleus, cytoplasm = compartments(np.where(distance < 12, 1.36, 1.335), 1.335)
    np.testing.assert_array_equal(nucleus, cytoplasm)

"""MATLAB's layouts, and our reader of v5 files against SciPy's."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from bqnpm_torch import InputError
from bqnpm_torch.data import read_fields
from bqnpm_torch.data._readers import matlab5
from tests.data.samples import ANGLES, FIELD, OPTICS, SETUP, assert_is_the_stack, matlab_v73


def matlab_v7(path, content):
    def cell(items):
        array = np.empty(len(items), object)
        array[:] = items
        return array

    content = {k: cell(v) if isinstance(v, list) else v for k, v in content.items()}
    scipy.io.savemat(path, content, do_compression=True)


both_versions = pytest.mark.parametrize("save", [matlab_v7, matlab_v73])


def test_files_that_matlab_wrote_read_as_in_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [path for path in folder.glob("test*_[5-7].*.mat") if "hdf5" not in path.name]
    if not paths:
        pytest.skip("this SciPy came without its test files")
    compared = 0
    for path in paths:
        with ExitStack() as files, warnings.catch_warnings(action="ignore"):
            theirs = scipy.io.loadmat(path, simplify_cells=True)
            for name, ours in matlab5.open_file(path, files).variables.items():
                if not isinstance(ours, str) and ours.size:
                    expected = theirs
                    for member in name.split("."):
                        many = isinstance(expected, list)
                        expected = [item[member] for item in expected] if many else expected[member]
                    np.testing.assert_array_equal(ours.squeezed().read(), expected, path.name)
                    compared += 1
    assert compared > 30


@both_versions
@pytest.mark.parametrize(
    "field", [list(FIELD), np.moveaxis(FIELD, 0, -1)[:, :, None]], ids=["cells", "yx1v"]
)
def test_cells_and_image_series(tmp_path, save, field):
    save(tmp_path / "a.mat", {"field": field, **OPTICS, "rotation_rad": list(ANGLES)})
    assert_is_the_stack(read_fields(tmp_path / "a.mat"))
    stack = read_fields(tmp_path / "a.mat", view_step=5, crop_px=5)
    np.testing.assert_array_equal(stack.field, FIELD[::5, 2:7, 4:10])


def test_a_struct_per_view(tmp_path):
    scan = np.array(list(zip(FIELD, ANGLES, strict=True)), [("u", object), ("phi", object)])
    matlab_v7(tmp_path / "a.mat", {"scan": scan, **OPTICS})
    variables = {"field": "scan.u", "rotation_rad": "scan.phi"}
    assert_is_the_stack(read_fields(tmp_path / "a.mat", variables=variables))


@both_versions
@pytest.mark.parametrize("views", [3, 12])
def test_directions_in_columns(tmp_path, save, views):
    beams = np.column_stack([0.8 + 0 * ANGLES, 0.6 * np.sin(ANGLES), 0.6 * np.cos(ANGLES)])[:views]
    save(tmp_path / "a.mat", {"field": FIELD[:views], "illumination": beams.T, **OPTICS})
    np.testing.assert_allclose(read_fields(tmp_path / "a.mat").illumination, beams)


def test_other_variables_do_not_count(tmp_path):
    system = sparse.csc_matrix(([1.0], ([5], [7])), shape=(10**9, 50_000))
    matlab_v7(tmp_path / "a.mat", {"A": system, "note": "µm", "field": FIELD, **SETUP})
    assert_is_the_stack(read_fields(tmp_path / "a.mat"))
    with pytest.raises(InputError, match="sparse"):
        read_fields(tmp_path / "a.mat", variables={"mask": "A"})


@pytest.mark.parametrize("save", [matlab_v7, matlab_v73, lambda p, c: np.savez(p.open("wb"), **c)])
def test_a_cube_is_never_read_along_the_wrong_axis(tmp_path, save):
    y, x = np.ogrid[-6:6, -6:6]
    delay = np.stack([np.exp(-(y**2 + (x - np.cos(angle)) ** 2) / 6) for angle in ANGLES])
    field = np.exp(1j * (delay + 5 * ANGLES[:, None, None]))
    save(path := tmp_path / "a.mat", {"field": field, **SETUP})
    assert_is_the_stack(read_fields(path), field)
    save(path, {"field": np.moveaxis(field, 0, -1), **SETUP})
    with pytest.raises(InputError, match=r"view_axis=0.*view_axis=-1"):
        read_fields(path)
    assert_is_the_stack(read_fields(path, view_axis=-1), field)


def test_a_matlab_cube_that_does_not_tell_needs_its_axis(tmp_path):
    matlab_v7(tmp_path / "a.mat", {"field": FIELD[..., :12], **SETUP})
    with pytest.raises(InputError, match=r"view_axis=0.*view_axis=-1"):
        read_fields(tmp_path / "a.mat")
    assert_is_the_stack(read_fields(tmp_path / "a.mat", view_axis=0), FIELD[..., :12])

"""Small fields, and ways to store them, for the tests of the readers."""

import h5py
import numpy as np
import pytest

RANDOM = np.random.default_rng(0)
PHASE = 0.3 * RANDOM.standard_normal((12, 9, 14))
AMPLITUDE = 1 + 0.1 * RANDOM.standard_normal(PHASE.shape)
FIELD = AMPLITUDE * np.exp(1j * PHASE)
ANGLES = np.sort(RANDOM.uniform(0, 2 * np.pi, 12))
OPTICS = {"wavelength_m": 532e-9, "pixel_size_m": 1e-7, "medium_index": 1.333}
SETUP = {**OPTICS, "rotation_rad": ANGLES}


def npz(folder, **changes):
    content = {"field": FIELD, **SETUP, **changes}
    np.savez(folder / "data.npz", **{k: v for k, v in content.items() if v is not None})
    return folder / "data.npz"


def matlab_v73(path, content):
    """As MATLAB writes it: a text block, reversed axes, and complex numbers as records."""

    def write(file, name, value):
        if isinstance(value, list):  # A cell array refers to its items.
            items = [write(file, f"#refs#/{name}{n}", item).ref for n, item in enumerate(value)]
            file.create_dataset(name, data=np.array(items, h5py.ref_dtype)[:, None])
            file[name].attrs["MATLAB_class"] = np.bytes_("cell")
            return file[name]
        value = np.atleast_2d(value).T
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        file[name] = value
        file[name].attrs["MATLAB_class"] = np.bytes_("double")
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def assert_is_the_stack(stack, field=FIELD, atol=1e-12):
    np.testing.assert_allclose(stack.field, field, atol=atol)
    np.testing.assert_allclose(stack.rotation_rad, ANGLES, atol=1e-9)
    assert {key: getattr(stack, key) for key in OPTICS} == pytest.approx(OPTICS, rel=1e-6)

"""Whatever our own parsers are given, they read it or refuse it in one line.

The seeds are fixed. ``BQNPM_FUZZ=50`` makes the search fifty times as long.
"""

import os
import random

import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from bqnpm_torch import InputError
from bqnpm_torch.data import inspect_file, read_fields, read_fresnel
from bqnpm_torch.data._readers import order
from tests.data.samples import FIELD, OPTICS, PHASE, SETUP, npz
from tests.data.test_fresnel import rows as fresnel_rows

pytestmark = pytest.mark.filterwarnings("ignore::bqnpm_torch.DataWarning")

ROUNDS = 100 * int(os.environ.get("BQNPM_FUZZ", 1))
PIECES = [
    *(piece.encode() for piece in ",;|\t \n\r\"'#%[]()-+.e°\0xyz019²٣"),
    *(b"1e999", b"nan", b"deg", b"mm", b"view", b"angle", b"a.tif", b"\xff\xfe", b"9" * 400),
]


def mutants(original, pieces=None):
    """Yield copies with a few insertions and cuts or, without ``pieces``, changed bytes."""
    chance = random.Random(0)
    for _ in range(ROUNDS):
        data = bytearray(original)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(min(len(data), chance.choice([40, 400, 10**9])) or 1)
            if pieces:
                data[at : at + chance.choice([0, 0, 1, 3, 30, 300])] = chance.choice([*pieces, b""])
            else:
                data[at] = chance.choice([0, 1, 255, chance.randrange(256)])
        yield bytes(data)


def read_or_refused(read, *arguments, **settings):
    try:
        return read(*arguments, **settings)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
        return None


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        ("rotation_deg", "0,5\n30,25\n61\n90\n"),
        ("rotation_deg", "2024-03-15\nview\tangle\n-\tdeg\n0\t0\n1\t30°\n3\t60\n2\t90"),
        ("illumination", ",z,x,y,background\n" + "".join(f"{n},0.8,0.6,0,1\n" for n in range(4))),
        ("led_positions_m", "# x [mm] y [mm]\n0 4\n4 0\n-4 0\n0 -4\n"),
    ],
    ids=range(4),
)
def test_tables(tmp_path, setting, text):
    path = npz(tmp_path, field=None, intensity=abs(FIELD[:4]), rotation_rad=None, led_height_m=0.1)
    outcomes = set()
    for data in [text.encode(), *mutants(text.encode(), PIECES)]:
        (tmp_path / "a.csv").write_bytes(data)
        stack = read_or_refused(read_fields, path, **{setting: tmp_path / "a.csv"})
        outcomes.add(stack and len(stack.field))
    assert outcomes == {None, 4}


def test_fresnel_files(tmp_path):
    outcomes = set()
    for data in mutants("".join(fresnel_rows(views=2, frequencies=(2,))).encode(), PIECES):
        (tmp_path / "TM.txt").write_bytes(data)
        scan = read_or_refused(read_fresnel, tmp_path / "TM.txt")
        outcomes.add(scan and int(scan.measured.sum()))
    assert outcomes == {None, 98}


def test_file_names(tmp_path):
    chance, sorted_ones = random.Random(0), 0
    for _ in range(5 * ROUNDS):
        pattern = "".join(chance.choices(["{}", "{}", "{}", *".,-+_a0"], k=chance.randint(1, 6)))
        numbers = (
            chance.choices(["0", "1", "2", "10", "05", "-3", "9" * 60], k=6) for _ in range(4)
        )
        names = sorted({pattern.format(*choice) + ".tif" for choice in numbers})
        if result := read_or_refused(order.by_number, tmp_path, names):
            assert sorted(result) == names
            assert order.by_number(tmp_path, names[::-1]) == result
            sorted_ones += 1
    assert sorted_ones > ROUNDS


SMALL = {
    "field": FIELD[:, :3, :4],
    **SETUP,
    "notes": {"by": "me", "items": np.array([1, "a"], object)},
}


@pytest.mark.parametrize(
    ("write", "has_checksum"),
    [
        (lambda file: savemat(file, SMALL), False),
        (lambda file: savemat(file, SMALL, do_compression=True), True),
        (lambda file: np.savez(file, **SMALL), True),
        (lambda file: np.savez_compressed(file, **SMALL), True),
        (lambda file: np.save(file, SMALL["field"]), False),
        (lambda file: tifffile.imwrite(file, np.float32(PHASE[:, :3, :5]), imagej=True), False),
    ],
    ids=["v5", "v7", "npz", "compressed npz", "npy", "tiff"],
)
def test_binary_files(tmp_path, write, has_checksum):
    with (path := tmp_path / "data").open("wb") as file:
        write(file)
    settings = SETUP | ({"content": "phase"} if path.read_bytes()[:2] == b"II" else {})
    expected, refused = read_fields(path, view_step=5, **settings).field, 0
    for count, data in enumerate(mutants(path.read_bytes())):
        path.write_bytes(data)
        stack = read_or_refused(read_fields, path, view_step=5, **settings)
        refused += stack is None
        if stack and has_checksum:
            np.testing.assert_array_equal(stack.field, expected)
        if count % 5 == 0:
            read_or_refused(inspect_file, path, **OPTICS)
    assert 0 < refused < ROUNDS

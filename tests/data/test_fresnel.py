import numpy as np
import pytest
from bqnpm_torch.data.fresnel import read_fresnel
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import h1vp, hankel1, jv, jvp

from bqnpm_torch.errors import InputError

RIGS = {2001: (0.72, 0.76, 72, 49), 2005: (1.67, 1.67, 360, 241)}


def cylinder(gigahertz, source_m, receiver_m, angle, radius_m=0.015, permittivity=3, te=False):
    """The exact field that a centred cylinder scatters from a unit line source."""
    k, index = 2 * np.pi * gigahertz / 0.299792458, np.sqrt(permittivity)
    m = np.arange(-25, 26)
    x, ratio = k * radius_m, 1 / index if te else index
    inner, slope = jv(m, index * x), ratio * jvp(m, index * x)
    c = (slope * jv(m, x) - inner * jvp(m, x)) / (inner * h1vp(m, x) - slope * hankel1(m, x))
    modes = 0.25j * c * hankel1(m, k * source_m) * hankel1(m, k * receiver_m)
    return np.exp(1j * np.multiply.outer(angle, m)) @ modes


def rows(year=2001, views=4, frequencies=(2, 4), te=False):
    source_m, receiver_m, positions, arc = RIGS[year]
    offsets = np.arange(arc) + (positions - arc + 1) // 2
    angle = 2 * np.pi * offsets / positions
    distance = np.abs(source_m - receiver_m * np.exp(1j * angle))
    lines = {}
    for f in frequencies:
        incident = 0.25j * hankel1(0, 2 * np.pi * f / 0.299792458 * distance)
        total = incident + cylinder(f, source_m, receiver_m, angle, te=te)
        for view in range(views):
            gain = (3 + view) * np.exp(1j * f * view)
            for offset, t, i in zip(offsets, gain * total, gain * incident, strict=True):
                receiver = (offset + view * positions // views) % positions + 1
                numbers = "".join(f" {v:14.6e}" for v in (t.real, -t.imag, i.real, -i.imag))
                lines[view, offset, f] = f"{view + 1:3d} {receiver:4d} {f:4d}{numbers}\n"
    return [lines[key] for key in sorted(lines)]


def save(folder, text, name="scan.txt", encoding="utf-8"):
    (folder / name).write_bytes("".join(text).encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    ("year", "views", "frequencies"), [(2001, 36, (4, 8)), (2005, 8, (2, 3, 5)), (2005, 18, (2,))]
)
def test_calibrates_to_the_exact_field(tmp_path, year, views, frequencies):
    scan = read_fresnel(save(tmp_path, rows(year, views, frequencies)))
    assert scan.frequencies_hz.tolist() == [f * 1e9 for f in frequencies]
    assert scan.measured.sum(axis=1).tolist() == [RIGS[year][3]] * views
    sources, receivers = scan.sources_m @ [1j, 1], scan.receivers_m @ [1j, 1]
    assert np.angle(sources[1]) == pytest.approx(2 * np.pi / views)
    angle = np.angle(receivers / sources[:, None])
    for f, field in zip(frequencies, scan.scattered, strict=True):
        exact = cylinder(f, abs(sources[0]), abs(receivers[0]), angle) * scan.measured
        np.testing.assert_allclose(field, exact, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda t: t.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda t: t.rstrip(), "utf-16"),
        (lambda t: "# Température : 20 °C\n# Polarization : TM (E //)\n" + t, "cp1252"),
        (lambda t: "\n".join(",".join(r.split()) for r in t.splitlines()), "utf-8"),
        (
            lambda t: "\n".join(";".join(r.split()) for r in t.replace(".", ",").split("\n")),
            "utf-8",
        ),
        (lambda t: "\n".join(sorted(t.splitlines(), reverse=True)), "utf-8"),
    ],
)
def test_reads_resaved_copies_alike(tmp_path, change, encoding):
    text = "".join(rows())
    expected = read_fresnel(save(tmp_path, text))
    copy = read_fresnel(save(tmp_path, change(text), "copy.exp", encoding))
    np.testing.assert_array_equal(copy.scattered, expected.scattered)


WHOLE = "".join(rows())
LINE = WHOLE.index("\n") + 1


@given(
    end=st.integers(LINE, len(WHOLE) - 2)
    | st.integers(len(WHOLE) - LINE, len(WHOLE) - 2)
    | st.integers(1, len(WHOLE) // LINE - 1).map(lambda lines: lines * LINE)
)
def test_a_cut_anywhere_is_found(tmp_path_factory, end):
    with pytest.raises(InputError, match="cut short"):
        read_fresnel(save(tmp_path_factory.mktemp("cut"), WHOLE[:end]))


@pytest.mark.parametrize("kept", [1, 4, 7])
def test_a_cut_between_views_is_found_without_a_header(tmp_path, kept):
    with pytest.raises(InputError, match="cut short"):
        read_fresnel(save(tmp_path, rows(2005, 8, (2,))[: kept * 241]))


@pytest.mark.parametrize(
    ("header", "name", "te"),
    [
        ("# Polarization : TE (H //)\n", "scanTM.exp", False),
        ("", "rectTE_8f.txt", False),
        ("", "foamdielextte.exp", False),
        ("", "scan.txt", True),
    ],
)
def test_te_is_refused_by_header_name_or_data(tmp_path, header, name, te):
    with pytest.raises(InputError, match="TE data"):
        read_fresnel(save(tmp_path, [header, *rows(te=te)], name))


@pytest.mark.parametrize("name", ["TEST.txt", "remote.txt", "UPDATE.txt"])
def test_other_names_are_not_taken_for_te(tmp_path, name):
    assert read_fresnel(save(tmp_path, WHOLE, name)).scattered.shape == (2, 4, 72)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("", "empty"),
        ("1 2 3\n", "3 columns"),
        (WHOLE + WHOLE[:LINE], "repeats"),
        ("# Number of frequencies : 9\n" + WHOLE, "2 of its 9"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_other_faults_name_their_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_fresnel(tmp_path / "absent" if text is None else save(tmp_path, text))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("FoamDielExtTM.exp", (9, 8, 360)),
        ("FoamDielIntTM.exp", (9, 8, 360)),
        ("dielTM_dec8f.txt", (8, 36, 72)),
    ],
)
def test_published_files_need_neither_name_nor_header(outside_data, tmp_path, name, shape):
    lines = (outside_data / "fresnel" / name).read_text().splitlines(keepends=True)
    scan = read_fresnel(save(tmp_path, [line for line in lines if line[0] != "#"]))
    assert scan.scattered.shape == shape

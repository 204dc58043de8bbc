"""The two-dimensional microwave data of the Institut Fresnel, Marseille.

Belkebir and Saillard, *Inverse Problems* 17, 1565 (2001); Geffrin, Sabouroux and Eyraud,
*Inverse Problems* 21, S117 (2005). A row holds the source, the receiver, the frequency in GHz,
and the real and imaginary parts of the total and of the incident field.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bqnpm_torch._files import PathLike, existing_file
from bqnpm_torch.data._readers.text import read_table
from bqnpm_torch.data.measurement import AntennaScan
from bqnpm_torch.errors import InputError


@dataclass(frozen=True)
class _Rig:
    source_radius_m: float
    receiver_radius_m: float
    positions: int  # of the receiver, evenly spaced on its circle
    arc: int  # how many of them one view uses, centred opposite the source


_RIG_2001 = _Rig(source_radius_m=0.72, receiver_radius_m=0.76, positions=72, arc=49)
_RIG_2005 = _Rig(source_radius_m=1.67, receiver_radius_m=1.67, positions=360, arc=241)


def read_fresnel(path: PathLike) -> AntennaScan:
    """Read a TM file of the 2001 or the 2005 set, with or without its header.

    The fields are conjugated to the ``exp(−iωt)`` convention. Each view is scaled so that its
    incident field, at the receiver opposite the source, is that of a unit line source.

    Raises:
        InputError: The file is missing, cut short, TE-polarised or of another kind.
    """
    from scipy.constants import speed_of_light  # SciPy is slow to import.
    from scipy.special import hankel1

    path = existing_file(path)
    table = read_table(path)
    polarisation = _stated_polarisation(path, table.header)
    if polarisation == "TE":
        raise InputError(f"{path} holds TE data; the scalar model fits only the TM files")
    rows = _checked_rows(path, table.numbers(table.numeric))
    rig = _RIG_2001 if rows[:, 1].max() <= _RIG_2001.positions else _RIG_2005

    source, receiver = rows[:, :2].astype(int).T - 1
    gigahertz, frequency = np.unique(rows[:, 2], return_inverse=True)
    shape = (len(gigahertz), source.max() + 1, rig.positions)
    count = np.zeros(shape, dtype=int)
    np.add.at(count, (frequency, source, receiver), 1)
    opposite = _opposite_receivers(path, count, rig)
    _check_frequency_count(path, table.header, len(gigahertz))

    total, incident = np.zeros((2, *shape), dtype=complex)
    total[frequency, source, receiver] = rows[:, 3] - 1j * rows[:, 4]
    incident[frequency, source, receiver] = rows[:, 5] - 1j * rows[:, 6]
    reference = incident[:, np.arange(len(opposite)), opposite]
    if not reference.all():
        raise InputError(f"{path}: the incident field opposite a source is zero; cannot calibrate")
    wavenumber = 2 * np.pi * gigahertz * 1e9 / speed_of_light
    unit_source = 0.25j * hankel1(0, wavenumber * (rig.source_radius_m + rig.receiver_radius_m))
    scattered = (total - incident) * (unit_source[:, None] / reference)[..., None]

    if polarisation is None and _is_dark_at_right_angles(scattered[0], opposite):
        raise InputError(
            f"{path} looks like TE data: almost nothing scatters at 90°. "
            "If it is TM, put TM in the file's name"
        )
    return AntennaScan(
        scattered=scattered,
        measured=count[0] > 0,
        frequencies_hz=gigahertz * 1e9,
        sources_m=_circle(rig.source_radius_m, len(opposite)),
        receivers_m=_circle(rig.receiver_radius_m, rig.positions),
    )


def _stated_polarisation(path: Path, header: str) -> str | None:
    if stated := re.search(r"polari[sz]ation\W*(T[EM])", header, re.IGNORECASE):
        return stated[1].upper()
    # As in FoamDielExtTE and rectTE_8f, also in lower case; not as in TEST or remote.
    named = re.search(r"(?<![A-Z])(T[EM])(?![A-Za-z])", path.stem) or re.search(
        r"(?:^|[\W_]|ext|int|diel|rect)(t[em])(?![a-z])", path.stem.lower()
    )
    return named[1].upper() if named else None


def _checked_rows(path: Path, rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] != 7:
        raise InputError(f"{path} has {rows.shape[1]} columns; an Institut Fresnel file has 7")
    antennas = rows[:, :2]
    if (antennas % 1).any() or antennas.min() < 1 or antennas.max() > _RIG_2005.positions:
        raise InputError(
            f"{path}: the first two columns must number the source and the receiver, from 1 to 360"
        )
    if rows[:, 2].min() <= 0 or rows[:, 2].max() > 100:
        raise InputError(f"{path}: the third column must be the frequency in GHz")
    return rows


def _opposite_receivers(path: Path, count: np.ndarray, rig: _Rig) -> np.ndarray:
    """Check that every view is complete, and find the receiver that faces its source."""
    if count.max() > 1:
        _, view, receiver = np.argwhere(count > 1)[0] + 1
        raise InputError(f"{path} repeats a row of source {view}, receiver {receiver}")
    expected = rig.arc * len(count)
    for view, rows in enumerate(count.transpose(1, 0, 2), start=1):
        if rows.sum() != expected or (rows != rows[0]).any():
            raise InputError(
                f"{path} is cut short or lacks rows: view {view} has {rows.sum()} of {expected}"
            )

    # The arcs show where the sources stood, so a file that ends between two views is found out
    # even without its header: its sources do not go all the way round.
    turn = np.exp(2j * np.pi * np.arange(rig.positions) / rig.positions)
    opposite = np.rint(np.angle(count[0] @ turn) / (2 * np.pi) * rig.positions).astype(int)
    opposite %= rig.positions
    views = len(opposite)
    sources = (opposite - rig.positions // 2) % rig.positions
    if views == 1:
        raise InputError(f"{path} is cut short: it ends after the first view")
    if sources[1] == 0 or (sources != sources[1] * np.arange(views)).any():
        raise InputError(f"{path}: the receivers do not face evenly spaced sources, from 0°")
    if sources[1] * views != rig.positions:
        raise InputError(
            f"{path} is cut short: it has {views} of {round(rig.positions / sources[1])} views"
        )
    return opposite


def _check_frequency_count(path: Path, header: str, found: int) -> None:
    stated = re.search(r"number of frequencies\W*(\d+)", header, re.IGNORECASE)
    if stated and int(stated[1]) > found:
        raise InputError(f"{path} is cut short: it has {found} of its {stated[1]} frequencies")


def _is_dark_at_right_angles(scattered: np.ndarray, opposite: np.ndarray) -> bool:
    """Look for the null of a dipole that lies in the plane, the mark of TE at low frequency."""
    views, positions = scattered.shape

    def power(degrees: int) -> float:
        offset = degrees * positions // 360
        receivers = (opposite + np.array([[offset], [-offset]])) % positions
        return float(np.sum(np.abs(scattered[np.arange(views), receivers]) ** 2))

    return power(90) < 0.5 * min(power(60), power(120))


def _circle(radius_m: float, count: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(count) / count
    return radius_m * np.stack([np.sin(angle), np.cos(angle)], axis=1)

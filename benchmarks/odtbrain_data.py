"""The three example data sets of ODTbrain, in this package's units and axes.

Müller, Schürmann and Guck, *BMC Bioinformatics* 16, 367 (2015). The archives are in
``examples/data`` of https://github.com/RI-imaging/ODTbrain; every loader takes the folder that
holds them. The FDTD sets are CC BY 4.0. The HL60 cell is CC0: Schürmann et al.,
*J. Biophotonics* 11, e201700145.
"""

import io
import tarfile
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bqnpm_torch.data import FieldStack, read_fields

# The simulations state every length in wavelengths, so any value serves.
_WAVELENGTH_M = 500e-9


@dataclass(frozen=True)
class Simulated:
    """Fields with their true index: axes z, y, x or z, x, centred on the origin."""

    stack: FieldStack
    refractive_index: np.ndarray
    voxel_size_m: float

    def error(self, refractive_index: np.ndarray) -> float:
        """Return ``‖n̂ − n‖ / ‖n − n_medium‖`` for a result on the truth's grid."""
        contrast = self.refractive_index - self.stack.medium_index
        difference = refractive_index - self.refractive_index
        return float(np.linalg.norm(difference) / np.linalg.norm(contrast))


def load_fdtd_2d(folder: str | Path) -> Simulated:
    """A cell phantom of 376², simulated with MEEP from 100 angles."""
    with zipfile.ZipFile(Path(folder) / "fdtd_2d_sino_A100_R13.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    real, imaginary, angles, truth = (
        _table(files[f"fdtd_{name}.txt"]) for name in ("real", "imag", "angles", "phantom")
    )
    return _simulated(real + 1j * imaginary, angles, truth, files["fdtd_info.txt"])


def load_fdtd_3d(folder: str | Path) -> Simulated:
    """A cell phantom of 188³, simulated with MEEP from 180 angles."""
    files = _untar(Path(folder) / "fdtd_3d_sino_A180_R6.500.tar.lzma")

    def stacked(prefix: str, suffix: str) -> np.ndarray:
        names = sorted(n for n in files if n.startswith(prefix) and n.endswith(suffix))
        return np.stack([_table(files[name]) for name in names])

    field = stacked("field", "real.txt") + 1j * stacked("field", "imag.txt")
    angles = np.linspace(0, 2 * np.pi, len(field), endpoint=False)
    return _simulated(field, angles, stacked("phantom", "real.txt"), files["fdtd_info.txt"])


def load_hl60(folder: str | Path) -> FieldStack:
    """A measured HL60 cell: 140 views of 140² at uneven angles, of which only the phase counts."""
    files = _untar(Path(folder) / "qlsi_3d_hl60-cell_A140.tar.lzma")
    with tempfile.TemporaryDirectory() as scratch:
        series = Path(scratch) / "series.h5"
        series.write_bytes(files["series.h5"])
        return read_fields(series, rotation_rad=_table(files["angles.txt"]), phase_only=True)


def _untar(path: Path) -> dict[str, bytes]:
    # In the archive's own order: each step backwards would decompress it from the start.
    with tarfile.open(path) as archive:
        return {
            entry.name: file.read() for entry in archive if (file := archive.extractfile(entry))
        }


def _table(text: bytes) -> np.ndarray:
    return np.loadtxt(io.BytesIO(text))


def _simulated(field: np.ndarray, angles: np.ndarray, truth: np.ndarray, info: bytes) -> Simulated:
    pairs = (line.split("=") for line in info.decode().splitlines() if "=" in line)
    stated = {name.strip(): float(value) for name, value in pairs}
    stack = FieldStack(
        field=field.astype(np.complex64),
        rotation_rad=angles,
        wavelength_m=_WAVELENGTH_M,
        pixel_size_m=_WAVELENGTH_M / stated["res"],
        medium_index=stated["nm"],
        focus_m=stated["lD"] * _WAVELENGTH_M,
    )
    return Simulated(stack, truth, stack.pixel_size_m)

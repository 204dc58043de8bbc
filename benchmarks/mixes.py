"""Seeded random mixes of an instrument's faults in 3D: in fields, raw holograms and LED images.

    python -m benchmarks.mixes [FIRST_SEED LAST_SEED]

A run passes if it is mended, or names a fault that is in its mix. Any other warning fails it.
"""

import argparse
import functools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks._scattering import print_table
from benchmarks.beads import Bead
from benchmarks.instrument import faulty
from benchmarks.intensity import contrast_error, from_the_rim
from bqnpm_torch.errors import DataWarning, InputError
from bqnpm_torch.recon import reconstruct

SPHERE = Bead(((0.7, 1.375), (1.5, 1.355)), (0.4, 0.2, 0.5), pixels=36, n_views=14)
KINDS = {
    "rotating fields": SPHERE,
    "scanned fields": SPHERE.but(cone_deg=45),
    "rotating holograms": SPHERE,
    "scanned holograms": SPHERE.but(cone_deg=37),
    "LED images": from_the_rim(SPHERE.but(na=1.0, centre=(0.0, 0.2, 0.1))),
}
#: A run is mended if its error is at most this many times that without faults.
MENDED = 1.5
#: The words by which a warning names a fault. The last two cannot be mended without a setting.
_NAMED = {"dark": "(dark)", "clipped": "saturated", "mosaic": "mosaic", "late": "another order"}
_NAMED |= {"span": "angle_scale=-1", "gamma": "gamma="}
_REFERS_BACK = "first mend what was said of the frames"
_OF_CAMERA = {"clipped", "mosaic", "gamma", "pedestal", "late", "curve", "fringes", "nyquist"}
# Camera pixels per pixel of the field, and the counts of one beam alone.
_FINER, _COUNTS = 3, 4000


class Verdict(NamedTuple):
    """``failure`` is empty if the run passes. ``ratio`` is its error over that without faults."""

    ratio: float
    said: list[str]
    failure: str


def random_mix(seed: int) -> tuple[str, dict[str, float]]:
    """Return a kind of data and about half of its faults; now and then one that is only named.

    Those that ``faulty`` does not know are described at :func:`_recorded` and :func:`_holograms`.
    """
    kind, rng = list(KINDS)[seed % len(KINDS)], np.random.default_rng(seed + 3000)
    sizes = {"flicker": 0.1, "pupil": 0.4}
    if kind != "LED images":
        sizes |= {"offsets": 3, "ramp": 2, "ramps": 0.5, "jitter": 1, "absorption": 0.01}
    if kind.endswith("fields"):
        sizes |= {"hot": 2, "dark": SPHERE.n_views - 1}
    else:
        sizes |= {"clipped": 0.2, "mosaic": 1}
    if kind.endswith("holograms"):
        sizes |= {"curve": 8, "fringes": 1, "nyquist": 1, "pedestal": 200}
    if kind.startswith("rotating"):
        sizes |= {"axis": 2, "drift": 1, "focus": 1, "angles": 2}
    sizes |= {"scanned fields": {"angles": 2}, "scanned holograms": {"late": 1}}.get(kind, {})
    mix = {name: size * rng.random() for name, size in sizes.items() if rng.random() < 0.5}
    mix |= {name: int(np.ceil(mix[name])) for name in {"dark", "hot"} & mix.keys()}
    if kind != "LED images" and rng.random() < 0.25:
        mix |= {"span": -1} if kind.endswith("fields") else {"gamma": 2.2}
    return kind, mix


def judged(kind: str, mix: dict[str, float], seed: int) -> Verdict:
    try:
        error, said = _run(kind, mix, seed)
    except InputError as refusal:
        error, said = np.inf, [str(refusal)]
    ratio = error / _clean_error(kind)
    causes = [{name for name in mix if name in _NAMED and _NAMED[name] in one} for one in said]
    if not all(named or _REFERS_BACK in one for named, one in zip(causes, said, strict=True)):
        return Verdict(ratio, said, "a wrong cause")
    excused = {"span", "gamma"} & set().union(*causes)
    return Verdict(ratio, said, "" if ratio < MENDED or excused else "not mended")


@functools.cache
def _clean_error(kind: str) -> float:
    error, said = _run(kind, {}, 0)
    assert not said, said
    return error


def _run(kind: str, mix: dict[str, float], seed: int) -> tuple[float, list[str]]:
    bead, rng = KINDS[kind], np.random.default_rng(seed + 4000)
    stack = faulty(bead, seed, **{name: mix[name] for name in mix.keys() - _OF_CAMERA})
    keys, options = bead.keys(field=stack.field), {}
    if kind == "LED images":
        keys["intensity"] = _recorded(np.abs(keys.pop("field")) ** 2, mix, rng)
    elif kind.endswith("holograms"):
        light = _recorded(_holograms(bead, keys.pop("field"), mix), mix, rng)
        keys.pop("illumination", None)
        keys |= {"hologram": light[0], "background": np.roll(light[1], int("late" in mix), 0)}
        keys["pixel_size_m"], options["binning"] = stack.pixel_size_m / _FINER, _FINER
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=DataWarning),
    ):
        np.savez(path := Path(folder, "frames.npz"), **keys)
        result = reconstruct(path, progress=False, **options)
    return contrast_error(bead, result), result.summary["warnings"]


def _holograms(bead: Bead, field: np.ndarray, mix: dict[str, float]) -> np.ndarray:
    """Return the light of the holograms, and of their backgrounds.

    The reference has a phase of ``curve`` radians at the edges, and drifts by so many ``fringes``
    between the two. With ``nyquist`` its sideband crosses that limit.
    """
    field = ndimage.zoom(field, (1, _FINER, _FINER), order=5, mode="reflect", grid_mode=True)
    count, pixel = field.shape[-1], bead.pixel / _FINER
    y, x = np.indices(field.shape[1:]) - (count - 1) / 2
    sines = bead.geometry().get("illumination", np.zeros((bead.n_views, 3)))[:, 1:]
    beams = np.exp(1j * bead.k * pixel * np.tensordot(sines, [y, x], 1))
    along_y, along_x = (0.21, 0.45) if "nyquist" in mix else (0.24, 0.27)
    phase = 2 * np.pi * (along_y * y + along_x * x)
    phase += 4 * mix.get("curve", 0) * (y**2 + x**2) / count**2
    drift = 2 * np.pi * mix.get("fringes", 0) * x / count
    return np.abs([field * beams + np.exp(1j * (phase + drift)), beams + np.exp(1j * phase)]) ** 2


def _recorded(light: np.ndarray, mix: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """Return counts above a ``pedestal``, of which the share ``clipped`` is at full scale."""
    if "mosaic" in mix:
        light = light * np.tile([[1, 0.4], [0.4, 0.15]], [n // 2 for n in light.shape[-2:]])
    counts = _COUNTS * (rng.poisson(_COUNTS * light) / _COUNTS) ** (1 / mix.get("gamma", 1))
    counts = counts.clip(max=np.quantile(counts, 1 - mix.get("clipped", 0)))
    return np.rint(counts + mix.get("pedestal", 0)).astype(np.uint16)


def rows(seeds: range) -> Iterator[list[Any]]:
    for seed in seeds:
        kind, mix = random_mix(seed)
        ratio, said, failure = judged(kind, mix, seed)
        faults = ", ".join(f"{name} {size:.2g}" for name, size in mix.items())
        yield [seed, kind, faults, f"{ratio:.2f}", failure or "passes", " / ".join(said)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 39])
    first, last = parser.parse_args().seeds
    heading = ["Seed", "Data", "Faults", "Error over clean", "Verdict", "Warnings"]
    print_table(heading, rows(range(first, last + 1)))


if __name__ == "__main__":
    main()

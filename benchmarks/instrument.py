"""An instrument's faults, put into exact fields or into any stack.

``faulty(bead, axis=2, offsets=0.3)`` records a bead with those faults, and states none of them.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from benchmarks.beads import Bead
from bqnpm_torch.data import FieldStack

_GEOMETRY = {"axis", "jitter", "drift", "angles", "cone", "roll", "focus", "absorption", "span"}
# Pixels beyond the frame whose light an aberration may bring into it.
_HALO = 12
#: The usual aberrations over a unit disc, of the radius and the angle from x; and over a line.
_DISC = {
    "astigmatism": lambda r, a: 6**0.5 * r**2 * np.cos(2 * a),
    "astigmatism_oblique": lambda r, a: 6**0.5 * r**2 * np.sin(2 * a),
    "coma_x": lambda r, a: 8**0.5 * (3 * r**3 - 2 * r) * np.cos(a),
    "coma_y": lambda r, a: 8**0.5 * (3 * r**3 - 2 * r) * np.sin(a),
    "trefoil_x": lambda r, a: 8**0.5 * r**3 * np.cos(3 * a),
    "spherical": lambda r, a: 5**0.5 * (6 * r**4 - 6 * r**2 + 1),
}
_LINE = {
    "coma": lambda x: 7**0.5 * (5 * x**3 - 3 * x) / 2,
    "spherical": lambda x: 3 * (35 * x**4 - 30 * x**2 + 3) / 8,
}


def faulty(bead: Bead, seed: int = 0, **faults: float) -> FieldStack:
    """Return the stack of an instrument with these faults, and those of :func:`spoiled`.

    Args:
        axis, jitter, drift: In pixels: the axis's offset, each frame's deviation, and the largest.
        angles, cone, roll: In degrees: each view's deviation, the error in the cone's half angle,
            and the axis's tilt in the image.
        focus: In µm.
        absorption: The imaginary part of the index.
        span: The true angles over the stated ones.
    """
    get, rng, count = lambda name: faults.get(name, 0), np.random.default_rng(seed), bead.n_views
    true = bead.but(layers=tuple((r, n + 1j * get("absorption")) for r, n in bead.layers))
    errors = np.deg2rad(get("angles")) * rng.normal(size=(count, bead.ndim - 1))
    errors -= errors.mean(0)
    if bead.cone_deg is None:
        angles = bead.geometry()["rotation_rad"] * faults.get("span", 1)
        geometry = {"rotation_rad": angles + errors[:, 0]}
    else:
        beams = bead.but(cone_deg=bead.cone_deg + get("cone")).geometry()["illumination"]
        across = beams[:, 1:] * faults.get("span", 1) + errors * beams[:, :1]
        geometry = {"illumination": np.column_stack([np.sqrt(1 - (across**2).sum(1)), across])}
    blank = bead.stack(field=np.ones((count, *[4] * (bead.ndim - 1)), complex))
    shifts = _shifts(blank, rng, faults)
    halo = _HALO * bool(get("pupil"))
    wide = true.but(pixels=bead.pixels + 2 * halo)
    field = wide.fields(shifts, get("focus"), get("roll"), **geometry)
    if halo:
        amounts = aberration(get("pupil"), seed, bead.ndim)
        field = aberrated(wide.stack(field=field, **geometry), amounts)
        field = field[:, *[slice(halo, -halo)] * (bead.ndim - 1)]
    rest = {name: size for name, size in faults.items() if name not in {*_GEOMETRY, "pupil"}}
    return spoiled(bead.stack(field=field), seed, **rest)


def aberration(rms_rad: float, seed: int, ndim: int) -> dict[str, float]:
    """Return the coefficients of a random mix of the usual aberrations."""
    names = _DISC if ndim == 3 else _LINE
    amounts = np.random.default_rng(seed + 2000).normal(size=len(names))
    return dict(zip(names, (amounts * rms_rad / np.linalg.norm(amounts)).tolist(), strict=True))


def aberrated(stack: FieldStack, amounts: dict[str, float]) -> np.ndarray:
    """Return the fields behind such a pupil, divided by their backgrounds behind it."""

    def phase(*place: np.ndarray) -> np.ndarray:
        if len(place) == 1:
            return sum(c * _LINE[name](place[0].clip(-1, 1)) for name, c in amounts.items())
        polar = np.minimum(np.hypot(*place), 1), np.arctan2(*place)
        return sum(c * _DISC[name](*polar) for name, c in amounts.items())

    count, *pixels = stack.field.shape
    beams = np.zeros((count, len(pixels)))
    if stack.illumination is not None:
        beams = stack.illumination[:, 1:] * stack.medium_index / stack.na
    steps = [np.fft.fftfreq(3 * n, stack.pixel_size_m) * stack.wavelength_m for n in pixels]
    steps, fields = np.meshgrid(*steps, indexing="ij", sparse=True), []
    for frame, beam in zip(stack.field, beams, strict=True):
        turn = phase(*(b + s / stack.na for b, s in zip(beam, steps, strict=True))) - phase(*beam)
        spectrum = np.fft.fftn(np.pad(frame - 1, [(n, n) for n in pixels], mode="symmetric"))
        wide = np.fft.ifftn(spectrum * np.exp(1j * turn))
        fields.append(1 + wide[*(slice(n, -n) for n in pixels)])
    return np.array(fields)


def spoiled(stack: FieldStack, seed: int = 0, **faults: float) -> FieldStack:
    """Return ``stack`` with faults that need no new simulation.

    Args:
        axis, jitter, drift: As in :func:`faulty`, by resampling.
        offset, offsets: In radians: the same in each frame, and random up to so much.
        ramp, ramps: In radians across the image: along x in each frame, and at random.
        pupil: Radians rms of the :func:`aberration` with this seed.
        gain, flicker: A factor on the amplitude, and its deviation from frame to frame.
        dark, empty, stray, noisy: The number of a frame that holds only noise; lacks the sample;
            shows it from elsewhere; has twenty times the usual noise.
        hot, dust: So many wild pixels, or spots, per frame.
        crop: The images' width.
        transposed: Swaps the images' axes.
    """
    get, rng = lambda name: faults.get(name, 0), np.random.default_rng(seed + 1000)
    field = stack.field.astype(complex)
    if get("pupil"):
        field = aberrated(stack, aberration(get("pupil"), seed, field.ndim))
    count, *pixels = field.shape
    each, strength = (count, *[1] * len(pixels)), np.sqrt(np.mean(np.abs(field - 1) ** 2))
    places = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in pixels), indexing="ij")

    def noise() -> np.ndarray:
        return rng.normal(size=(*pixels, 2)) @ [1, 1j] / 2**0.5

    if (shifts := _shifts(stack, rng, faults)).any():
        moved = zip(field, shifts, strict=True)
        field = np.array([ndimage.shift(frame, by, order=5, mode="nearest") for frame, by in moved])
    if view := int(get("stray")):
        field[view] = field[view] * np.roll(field[view], pixels[-1] // 4, -1)
    if view := int(get("empty")):
        field[view] = 1 + 0.05 * strength * noise()
    if view := int(get("noisy")):
        field[view] += 0.2 * strength * noise()
    for frame in field:
        for _ in range(int(get("dust"))):
            spot = sum((p - rng.uniform(p.min(), p.max())) ** 2 for p in places)
            frame *= np.exp((-1 + 1.5j) * np.exp(-spot / 2))
        for _ in range(int(get("hot"))):
            frame.flat[rng.integers(frame.size)] = 5 * np.exp(2j * np.pi * rng.random())
    phase = get("offset") + get("offsets") * rng.uniform(-1, 1, each)
    phase = phase + get("ramp") * places[-1] / pixels[-1]
    for place, n in zip(places, pixels, strict=True):
        phase = phase + get("ramps") * rng.normal(size=each) * place / n
    field *= faults.get("gain", 1) * np.exp(get("flicker") * rng.normal(size=each) + 1j * phase)
    if view := int(get("dark")):
        field[view] = 0.02 * noise()
    if width := int(get("crop")):
        field = field[:, *(slice((n - width) // 2, (n + width) // 2) for n in pixels)]
    return dataclasses.replace(stack, field=field.mT if get("transposed") else field, mask=None)


def _shifts(stack: FieldStack, rng: np.random.Generator, faults: dict[str, float]) -> np.ndarray:
    """Random shifts leave out what would only move the sample, which no data can tell."""
    count, axes = len(stack.field), stack.field.ndim - 1
    moves = np.zeros((count, axes, axes + 1))
    if stack.rotation_rad is None:
        moves[..., 0] = stack.illumination[:, 1:] / stack.illumination[:, :1]
        moves[..., 1:] = np.eye(axes)
    else:
        moves[:, -1, 0], moves[:, -1, 1] = np.sin(stack.rotation_rad), np.cos(stack.rotation_rad)
        moves[:, :-1, -1] = 1
    moves = moves.reshape(-1, axes + 1)
    jitter = faults.get("jitter", 0) * rng.normal(size=count * axes)
    shifts = (jitter - moves @ np.linalg.lstsq(moves, jitter)[0]).reshape(count, axes)
    shifts[:, -1] += faults.get("axis", 0) + faults.get("drift", 0) * np.linspace(-1, 1, count)
    return shifts

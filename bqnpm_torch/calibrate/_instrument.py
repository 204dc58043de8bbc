"""Calibration: from a stack of fields to the errors of the instrument that took it."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from bqnpm_torch.calibrate import _frames
from bqnpm_torch.calibrate._border import border_level, border_light, centroid_shifts, covered
from bqnpm_torch.calibrate._faults import (
    LIGHT,
    SHIFTS,
    Fault,
    columns_of,
    possible_faults,
    translations,
)
from bqnpm_torch.calibrate._focus import flattest_focus
from bqnpm_torch.calibrate._noise import background_residual, excess
from bqnpm_torch.calibrate._outliers import distrust_outliers, find_spots, outlying_views
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scale import bin_images, coarse_grid
from bqnpm_torch.calibrate._scout import Scout
from bqnpm_torch.errors import InputError

_log = logging.getLogger(__name__)

_SCOUT_VOXELS = {2: 72**2, 3: 32**3}
# How much wider the volume is for a sample that reaches the images' border.
_WIDER = 1.5
# A fault is corrected if it explains this share of the data's norm, beyond so many times what
# noise would. Less costs the volume next to nothing, and may be the scout's own error.
_LEAST_OFFSETS, _LEAST_FAULT, _BEYOND_NOISE = 0.02, 0.01, 3.0
# A volume stretched along z hides nearly all of an error in the cone's angle. So it needs to
# explain little, and is believed only where the scout fits well.
_LEAST_CONE, _FIT_FOR_CONE = 0.003, 0.03
# As shares of the contrast: the least extinction that is reconstructed, and that which is plain.
_LEAST_ABSORPTION, _PLAIN_SHADOW = 0.015, 0.05
# The misfit beyond noise from which the scout has lost its way; and the radians at the border that
# no sample's diffraction accounts for.
_LOST, _PLAIN_OFFSET = 0.15, 0.3
_MOST_MASKINGS = 3
# A first estimate replaces what is stated if it leaves less than this share of the misfit.
_BETTER = 0.8


@dataclass(frozen=True)
class Scope:
    """What a calibration may assume and change.

    Attributes:
        extent_m: Of the volume along each axis; ``may_widen`` if the sample needs more.
        faults: The names of those to look for. ``frames`` stands for bad frames and hot pixels,
            and ``spots`` for pixels that no volume explains.
        absorbing: ``None`` lets the data decide.
        withheld: Places in the stack of views that must not shape the volume.
    """

    extent_m: np.ndarray
    may_widen: bool
    lowest_index: float
    faults: Collection[str]
    absorbing: bool | None
    withheld: Sequence[int]


@dataclass(frozen=True)
class Calibration:
    """What was found.

    Attributes:
        scout: With the corrected recording and a coarse volume.
        precision: Of each view in use.
        left_out: The reason, by the view's place in the stack.
    """

    scout: Scout
    faults: list[Fault]
    precision: np.ndarray
    left_out: dict[int, str]


@torch.no_grad()
def calibrate(recording: Recording, scope: Scope) -> Calibration:
    left_out: dict[int, str] = {}
    if "frames" in scope.faults:
        recording = _without_hot_pixels(_leave(recording, _dark(recording), "dark", left_out))
    logs, binning = _binned_logs(recording)
    plane = recording.plus(border_light(logs, recording.axes))
    flat = logs - plane.light(binning)
    if "frames" in scope.faults and (empty := _frames.empty_frames(flat)).any():
        recording = _leave(recording, empty, "empty", left_out)
        plane, logs, flat = plane.only(np.flatnonzero(~empty)), logs[~empty], flat[~empty]
    _check_sign(recording, flat if "offsets" in scope.faults else logs, scope)
    touches = covered(flat.imag)
    guesses = [first := recording]
    if "offsets" in scope.faults and _norm(logs - flat) > _LEAST_OFFSETS * _norm(flat):
        guesses = [recording, recording.plus(border_level(logs)), plane] if touches else [plane]
    precision = _frames.precision(guesses[-1].fields())
    scouts = [first_scout(guess, scope, precision, touches) for guess in guesses]
    scout = min(scouts, key=lambda s: s.misfit * (_BETTER if s is scouts[0] else 1))
    guess = guesses[scouts.index(scout)]
    if len(scouts) > 1 and scout is scouts[0]:  # Light and sample cannot be told apart here.
        scope = _without(scope, LIGHT)
    faults = _refine(scout, scope)
    if "frames" in scope.faults and (outlying := outlying_views(scout)).any():
        precision = precision[~outlying]
        recording = _leave(guess, outlying, "unlike the others", left_out)
        scout = first_scout(recording, scope, precision, touches)
        faults = _refine(scout, scope)
    if scout_excess(scout) > _LOST:  # Whatever it has fitted may stand for its own error.
        level = border_level(logs)
        lit = "offsets" in scope.faults and np.abs(level["offset"]).mean() > _PLAIN_OFFSET
        guess = first.plus(level if touches else plane.errors) if lit else first
        scope = replace(scope, faults={"frames", "spots", "focus", "axis"} & {*scope.faults})
        precision = _frames.precision(guess.fields())
        left_out = {view: why for view, why in left_out.items() if view not in guess.views}
        scout = first_scout(guess, scope, precision, touches)
        faults = _refine(scout, scope)
    return Calibration(scout, faults, precision, left_out)


def first_scout(recording: Recording, scope: Scope, precision: np.ndarray, touches: bool) -> Scout:
    """Add the cheap estimates of focus and shifts, and fit a first volume."""
    extent_m = scope.extent_m.copy()
    if touches and scope.may_widen:
        axis = 1 + recording.axes.index(recording.across)
        extent_m[[0, axis] if recording.rotates else slice(1, None)] *= _WIDER
    voxel_m = (extent_m.prod() / _SCOUT_VOXELS[len(extent_m)]) ** (1 / len(extent_m))
    grid, teaches = coarse_grid(recording, extent_m, voxel_m), _teaches(recording, scope)
    faults = possible_faults(recording, scope.faults)
    guesses = [recording]
    if "focus" in columns_of(faults) and (change_m := flattest_focus(recording)):
        guesses.append(recording.plus({"focus": np.full(len(teaches), change_m)}))
    scouts = [Scout(guess, grid, scope.lowest_index, precision, teaches) for guess in guesses]
    shifts = [f for f in faults if f.name in SHIFTS and (recording.rotates or f.name != "drift")]
    for scout in scouts:
        if shifts and not touches:
            phase = scout.data.imag.cpu().numpy()
            found = centroid_shifts(phase, scout.binning, shifts, translations(recording))
            scout.recording = scout.recording.but(errors=scout.recording.errors | found)
        # Absorption can look like defocus, but only it takes light away.
        shadowed = -scout.data.real.sum() > _PLAIN_SHADOW * scout.data.imag.sum().abs()
        if scope.absorbing is not False and (shadowed or len(scouts) > 1):
            scout.restart(scout.x + 0j)
        scout.fit([], 3, 8)
        lit = [f for f in faults if f.name in LIGHT and scout.recording["offset"].any()]
        for _ in range((3 if lit else 1) * touches):
            scout.fit([*lit, *shifts], 4, 4)
    return min(scouts, key=lambda s: s.misfit * (_BETTER if s is scouts[0] else 1))


def scout_excess(scout: Scout) -> float:
    """Return the share of the data that the scout leaves unexplained, beyond noise."""
    data, root = scout.data, (scout.trust.movedim(0, -1) * scout.teaches).movedim(-1, 0).sqrt()
    noise = background_residual(scout.residual * root, data - scout.residual, root > 0)
    return excess(scout.misfit, float(noise.norm() / (data * root).norm()))


def _refine(scout: Scout, scope: Scope) -> list[Fault]:
    """Fit every fault, keep those that matter, and fit those again."""
    faults = every = possible_faults(scout.recording, scope.faults)
    if not scout.recording.rotates:  # The missing cone all but hides these, so they would run off.
        faults = [fault for fault in every if fault.name not in ("drift", "cone")]
    # An absorbing volume could mimic some of them, so it is held back at first.
    scout.restart(scout.x if scope.absorbing is not False else scout.x.real.contiguous())
    scout.fit(faults, 2, 4)
    if abs(scout.refocused_m) > scout.recording.stack.wavelength_m:
        scout.look()
    if scope.absorbing is not False:
        scout.restart(scout.x + 0j)
        if (
            "spots" in scope.faults and find_spots(scout).any()
        ):  # Or the shadow would pass for dust.
            scout.fit(faults, 3, 4)
    spotted = "spots" in scope.faults and distrust_outliers(scout)
    for _ in range(_MOST_MASKINGS * spotted):
        scout.fit(faults, 3, 4)
        if not distrust_outliers(scout):
            break
    scout.correct_model()
    scout.fit(faults, 4, 4)
    if len(faults) < len(every) and scout_excess(scout) < _FIT_FOR_CONE:
        scout.fit(faults := every, 4, 4)
    faults = _significant(scout, faults)
    if scope.absorbing is None and not _absorbs(scout):
        scout.restart(scout.x.real.contiguous())
    for _ in range(3 * (scout.x.is_complex() and "focus" in columns_of(faults))):
        scout.look()  # The extinction can stand in for the focus, which settles slowly then.
        scout.correct_model()
        scout.fit(faults, 4, 6)
    if all(fault.name == "focus" for fault in faults) and not spotted:
        return faults
    for again in True, False:
        scout.fit(faults, 3, 4)
        if again:
            scout.correct_model()
        if "spots" in scope.faults:
            distrust_outliers(scout)
    for _ in range(3 * any(fault.name == "cone" for fault in faults)):  # The slowest to settle.
        scout.fit(faults, 4, 6)
    return _significant(scout, faults, scout_excess(scout))


def _significant(scout: Scout, faults: list[Fault], doubt: float = 0.0) -> list[Fault]:
    """Drop the faults that explain little, or less than the share of the data that is in doubt."""
    count = len(scout.recording.views)
    noise = scout.misfit**2 / scout.count_data() * _BEYOND_NOISE
    tried = [fault for fault in faults if fault.name != "focus"]
    for i in range(len(tried) - 1):
        # For a round sample either can stand for the other, so the worse one goes first.
        if {fault.name for fault in tried[i : i + 2]} in ({"angles", "jitter"}, {"drift", "span"}):
            pair = sorted(tried[i : i + 2], key=lambda f: -scout.explained(_but(faults, f)))
            tried[i : i + 2] = pair
    for fault in tried:
        rest = _but(faults, fault)
        least = max(doubt, _LEAST_OFFSETS if fault.name == "offsets" else _LEAST_FAULT)
        if fault.name == "cone":
            least = _LEAST_CONE if doubt < _FIT_FOR_CONE else math.inf
        chance = noise * (fault.matrix(count).shape[1] + 3)
        gain = scout.explained(faults) - scout.explained(rest)
        size = math.sqrt(np.square(scout.amounts(faults)[fault.name]).mean())
        _log.debug("%s: size %.3g, explains %.1f%%", fault.name, size, 100 * max(gain, 0) ** 0.5)
        if gain < least**2 + chance or size < fault.least:
            faults = rest
            scout.settle(faults)
    return faults


def _but(faults: list[Fault], fault: Fault) -> list[Fault]:
    return [other for other in faults if other is not fault]


def _absorbs(scout: Scout) -> bool:
    """Noise and the model's error put a little extinction everywhere."""
    share = float(scout.x.imag.sum() / scout.x.real.abs().sum())
    chance = 10 * scout.misfit / math.sqrt(scout.count_data())
    return share > _LEAST_ABSORPTION + chance


def _check_sign(recording: Recording, logs: np.ndarray, scope: Scope) -> None:
    stack = recording.stack
    if not _norm(logs):
        raise InputError("view 0 shows no scattered field; is it a background image?")
    cubes = logs.imag.reshape(len(logs), -1).astype(float) ** 3
    skew = np.median(cubes.sum(1) / (abs(cubes).sum(1) + 1e-300))
    if scope.lowest_index == stack.medium_index and skew < -0.2:
        remedy = "set conjugate=true for fields in the exp(+iωt) convention"
        if stack.origin is not None and stack.origin.conjugated:
            remedy = "unset conjugate, as the fields were right without it"
        raise InputError(
            f"the phase is mostly negative: {remedy}, or set min_index for a sample less dense "
            "than its medium"
        )


def _binned_logs(recording: Recording) -> tuple[np.ndarray, float]:
    binning = max(1.0, max(recording.pixels) / 128)
    return bin_images(recording.logs(False)[0], recording.binned(binning), binning), binning


def _dark(recording: Recording) -> np.ndarray:
    return _frames.dark_frames(recording.stack.field)[recording.views]


def _without_hot_pixels(recording: Recording) -> Recording:
    hot = np.stack([_frames.hot_pixels(frame) for frame in recording.stack.field])
    return recording.masked(~hot) if hot.any() else recording


def _leave(recording: Recording, bad: np.ndarray, why: str, left_out: dict[int, str]) -> Recording:
    if bad.all():
        raise InputError("no view shows a scattered field; are these background images?")
    left_out |= dict.fromkeys(recording.views[bad].tolist(), why)
    return recording.only(np.flatnonzero(~bad))


def _teaches(recording: Recording, scope: Scope) -> np.ndarray:
    return 1.0 - np.isin(recording.views, scope.withheld)


def _without(scope: Scope, names: Collection[str]) -> Scope:
    return replace(scope, faults={name for name in scope.faults if name not in names})


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))

"""Calibration: from a stack of fields to the errors of the instrument that took it."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from bqnpm_torch.calibrate import _frames
from bqnpm_torch.calibrate._border import border_level, centroid_shifts, covered
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._faults import LIGHT, SHIFTS, Fault, possible_faults, translations
from bqnpm_torch.calibrate._focus import flattest_focus
from bqnpm_torch.calibrate._outliers import distrust_outliers, find_spots, outlying_views
from bqnpm_torch.calibrate._pupil import find_pupil
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scale import coarse_grid
from bqnpm_torch.calibrate._screening import LEAST_BACKGROUND, leave_out, matters, screened
from bqnpm_torch.instrument._parameters import BACKGROUND

_log = logging.getLogger(__name__)

_COARSE_VOXELS = {2: 72**2, 3: 32**3}
# How much wider the volume is for a sample that reaches the images' border.
_WIDER = 1.5
# A fault is corrected if it explains this share of the data's norm, beyond so many times what
# noise would. Less costs the volume next to nothing, and may be the estimate's own error.
_LEAST_FAULT, _BEYOND_NOISE = 0.01, 3.0
# A volume stretched along z hides nearly all of an error in the cone's angle. So it needs to
# explain little, and is believed only where the estimate fits well.
_LEAST_CONE, _FIT_FOR_CONE = 0.003, 0.03
# As shares of the contrast: the least extinction that is reconstructed, and that which is plain.
_LEAST_ABSORPTION, _PLAIN_SHADOW = 0.015, 0.05
# The misfit beyond noise from which the estimate has lost its way; and the radians at the border
# that no sample's diffraction accounts for.
_LOST, _PLAIN_OFFSET = 0.15, 0.3
_MOST_ROUNDS = 5
_SETTLED=0.003
_REFOCUS=.2
# From this misfit beyond noise on, the pupil may be at fault.
_TROUBLED = 0.06
# A first guess replaces what is stated if it leaves less than this share of the misfit.
_BETTER = 0.8
# A wedge of sample imitates any background. So the plane through the frames' borders, which leaves
# the least sample, is taken unless it fits this many times worse than another guess.
_AS_GOOD = 1.1
# A guessed offset of less than this share of the mean phase is not worth a warning.
_SLIGHT = 0.1
# No objective that forms an image is worse, in radians rms. More stands in for wrong angles.
_MOST_ABERRATION = 1.2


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

    def fits_pupil(self, recording: Recording) -> bool:
        """That takes whole fields and, as the search for spots does, a model of our own."""
        return "spots" in self.faults and recording.microscope.optics.detector.refocuses


@dataclass(frozen=True)
class Calibration:
    """What was found.

    Attributes:
        estimate: With the corrected recording and a coarse volume.
        precision: Of each view in use.
        left_out: The reason, by the view's place in the stack.
        guessed: Whether a background was corrected although the frames show no bare medium.
    """

    estimate: CoarseEstimate
    faults: list[Fault]
    precision: np.ndarray
    left_out: dict[int, str]
    guessed: bool


@torch.no_grad()
def calibrate(recording: Recording, scope: Scope) -> Calibration:
    recording, left_out, logs, _, plane, flat, filled, _ = screened(
        recording, "frames" in scope.faults
    )
    _frames.check_sign(
        recording.stack, flat if "offsets" in scope.faults else logs, scope.lowest_index
    )
    touches = covered(flat.imag)
    guesses = [first := recording]
    if "offsets" in scope.faults and matters(logs - flat, flat):
        guesses = [recording, recording.plus(border_level(logs)), plane] if filled else [plane]
    precision = _frames.precision(guesses[-1].fields())
    estimates = [first_estimate(guess, scope, precision, touches) for guess in guesses]
    estimate = _likeliest_background(estimates)
    guess = guesses[estimates.index(estimate)]
    moved = np.abs(guess.microscope["offset"]).mean() > _SLIGHT * np.abs(logs.imag).mean()
    guessed = bool(moved) and guess is not plane
    if len(estimates) > 1 and estimate is estimates[0]:  # The background looks like the sample.
        scope = _without(scope, LIGHT)
    faults = _refine(estimate, scope)
    if "frames" in scope.faults and (outlying := outlying_views(estimate)).any():
        precision = precision[~outlying]
        recording = leave_out(guess, outlying, "unlike the others", left_out)
        estimate = first_estimate(recording, scope, precision, touches)
        faults = _refine(estimate, scope)
    # Under a scanned beam the start looks again, so only a sign of trouble calls for a look here.
    troubled = faults or recording.microscope.rotates or estimate.excess() > _TROUBLED
    refocus = _has(possible_faults(recording, scope.faults), "focus")
    if troubled and scope.fits_pupil(recording) and (change := find_pupil(estimate, refocus)):
        # The other parameters have stood in for the aberration, so they begin anew.
        kept = estimate.recording.microscope.plus(change).values([*BACKGROUND, "pupil", "focus"])
        guess = estimate.recording.but(values=kept, mask=recording.mask)
        found = _refine(other := first_estimate(guess, scope, precision, touches), scope)
        believable = np.linalg.norm(other.recording.microscope["pupil"]) < _MOST_ABERRATION
        if believable and other.misfit * _BETTER < estimate.misfit:
            estimate, faults = other, found
    if estimate.excess() > _LOST:  # Whatever it has fitted may stand for its own error.
        level = border_level(logs)
        plain = "offsets" in scope.faults and np.abs(level["offset"]).mean() > _PLAIN_OFFSET
        background = level if filled else plane.microscope.values(BACKGROUND)
        guess, guessed = (first.plus(background), filled) if plain else (first, False)
        scope = replace(scope, faults={"frames", "spots", "focus", "axis"} & {*scope.faults})
        precision = _frames.precision(guess.fields())
        left_out = {view: why for view, why in left_out.items() if view not in guess.views}
        estimate = first_estimate(guess, scope, precision, touches)
        faults = _refine(estimate, scope)
    return Calibration(estimate, faults, precision, left_out, guessed)


def first_estimate(
    recording: Recording, scope: Scope, precision: np.ndarray, touches: bool
) -> CoarseEstimate:
    """Add the cheap guesses of focus and shifts, and fit a first volume."""
    extent_m = scope.extent_m.copy()
    if touches and scope.may_widen:
        axis = 1 + recording.axes.index(recording.microscope.across)
        extent_m[[0, axis] if recording.microscope.rotates else slice(1, None)] *= _WIDER
    voxel_m = (extent_m.prod() / _COARSE_VOXELS[len(extent_m)]) ** (1 / len(extent_m))
    grid, teaches = coarse_grid(recording, extent_m, voxel_m), _teaches(recording, scope)
    faults = possible_faults(recording, scope.faults)
    guesses = [recording]
    if _has(faults, "focus") and (change_m := flattest_focus(recording)):
        guesses.append(recording.plus({"focus": change_m}))
    estimates = [
        CoarseEstimate(guess, grid, scope.lowest_index, precision, teaches) for guess in guesses
    ]
    shifts = [
        f
        for f in faults
        if f.name in SHIFTS and (recording.microscope.rotates or f.name != "drift")
    ]
    for estimate in estimates:
        if shifts and not touches:
            phase = estimate.data.imag.cpu().numpy()
            found = centroid_shifts(phase, estimate.binning, shifts, translations(recording))
            estimate.recording = estimate.recording.with_table(*found)
        # Absorption can look like defocus, but only it takes light away.
        shadowed = -estimate.data.real.sum() > _PLAIN_SHADOW * estimate.data.imag.sum().abs()
        if scope.absorbing is not False and (shadowed or len(estimates) > 1):
            estimate.restart(estimate.x + 0j)
        estimate.fit([], 3, 8)
        guessed = estimate.recording.microscope["offset"].any()
        background = [fault for fault in faults if fault.name in LIGHT and guessed]
        for _ in range((3 if background else 1) * touches):
            estimate.fit([*background, *shifts], 4, 4)
    return _best(estimates)


def _best(estimates: list[CoarseEstimate]) -> CoarseEstimate:
    """Return the first, unless another fits far better."""
    return min(estimates, key=lambda e: e.error * (_BETTER if e is estimates[0] else 1))


def _likeliest_background(estimates: list[CoarseEstimate]) -> CoarseEstimate:
    """Take those of the stated background and of guesses. The last is the border's plane."""
    plane, least = estimates[-1], min(estimates, key=lambda e: e.error)
    if least is estimates[0]:
        return least
    return plane if plane.error < _AS_GOOD * least.error else _best(estimates[:-1])


def _refine(estimate: CoarseEstimate, scope: Scope) -> list[Fault]:
    """Fit every fault, keep those that matter, and fit those until they settle."""
    faults = every = possible_faults(estimate.recording, scope.faults)
    if not estimate.recording.microscope.rotates:
        # The missing cone all but hides these, so they would run off.
        faults = [fault for fault in every if fault.name not in ("drift", "cone")]
    # An absorbing volume could mimic some of them, so it is held back at first.
    estimate.restart(estimate.x if scope.absorbing is not False else estimate.x.real.contiguous())
    estimate.fit(faults, 2, 4)
    if scope.absorbing is not False:
        estimate.restart(estimate.x + 0j)
    for _ in range(_MOST_ROUNDS):
        if not _round(estimate, faults, scope):
            break
    if len(faults) < len(every) and estimate.excess() < _FIT_FOR_CONE:
        estimate.fit(faults := every, 4, 4)
    faults = _significant(estimate, faults)
    if scope.absorbing is None and not _absorbs(estimate):
        estimate.restart(estimate.x.real.contiguous())
    if all(fault.name == "focus" for fault in faults) and not (faults and estimate.x.is_complex()):
        return faults
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        spotted = _round(estimate, faults, scope)
        # A parameter that the data hardly show can run off.
        if (estimate.moved < _SETTLED and not spotted) or estimate.misfit > before / _BETTER**.25:
            break
        before = estimate.misfit
    return _significant(estimate, faults, estimate.excess())


def _round(estimate: CoarseEstimate, faults: list[Fault], scope: Scope) -> bool:
    if abs(estimate.refocused_m) > estimate.recording.stack.wavelength_m * _REFOCUS:
        estimate.look()
    estimate.correct_model()
    estimate.fit(faults, 4, 4)
    return "spots" in scope.faults and distrust_outliers(estimate)


def _significant(estimate: CoarseEstimate, faults: list[Fault], doubt: float = 0.0) -> list[Fault]:
    """Drop the faults that explain little, or less than the share of the data that is in doubt."""
    count = len(estimate.recording.views)
    noise = estimate.misfit**2 / estimate.count_data() * _BEYOND_NOISE
    tried = [fault for fault in faults if fault.name != "focus"]
    for i in range(len(tried) - 1):
        # For a round sample either can stand for the other, so the worse one goes first.
        if {fault.name for fault in tried[i : i + 2]} in ({"angles", "jitter"}, {"drift", "span"}):
            pair = sorted(tried[i : i + 2], key=lambda f: -estimate.explained(_but(faults, f)))
            tried[i : i + 2] = pair
    for fault in tried:
        rest = _but(faults, fault)
        least = max(doubt, LEAST_BACKGROUND if fault.name == "offsets" else _LEAST_FAULT)
        if fault.name == "cone":
            least = _LEAST_CONE if doubt < _FIT_FOR_CONE else math.inf
        chance = noise * (fault.matrix(count).shape[1] + 3)
        gain = estimate.explained(faults) - estimate.explained(rest)
        size = math.sqrt(np.square(estimate.amounts(faults)[fault.name]).mean())
        _log.debug("%s: size %.3g, explains %.1f%%", fault.name, size, 100 * max(gain, 0) ** 0.5)
        if gain < least**2 + chance or size < fault.least:
            faults = rest
            estimate.settle(faults)
    return faults


def _has(faults: list[Fault], name: str) -> bool:
    return any(fault.name == name for fault in faults)


def _but(faults: list[Fault], fault: Fault) -> list[Fault]:
    return [other for other in faults if other is not fault]


def _absorbs(estimate: CoarseEstimate) -> bool:
    """Noise and the model's error put a little extinction everywhere."""
    share = float(estimate.x.imag.sum() / estimate.x.real.abs().sum())
    chance = 10 * estimate.misfit / math.sqrt(estimate.count_data())
    return share > _LEAST_ABSORPTION + chance


def _teaches(recording: Recording, scope: Scope) -> np.ndarray:
    return 1.0 - np.isin(recording.views, scope.withheld)


def _without(scope: Scope, names: Collection[str]) -> Scope:
    return replace(scope, faults={name for name in scope.faults if name not in names})

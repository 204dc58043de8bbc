"""One fit of the instrument's parameters, from a guess to those that the data bear out."""

import logging
import math

import numpy as np

from bqnpm_torch.calibrate._border import centroid_shifts
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._focus import flattest_focus
from bqnpm_torch.calibrate._groups import (
    OF_BACKGROUND,
    SHIFTS,
    Group,
    parameter_groups,
    translations,
)
from bqnpm_torch.calibrate._outliers import distrust_outliers
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scale import coarse_grid
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.calibrate._screening import LEAST_BACKGROUND

_log = logging.getLogger(__name__)

_COARSE_VOXELS = {2: 72**2, 3: 32**3}
# How much wider the volume is for a sample that reaches the images' border.
_WIDER = 1.5
# A group is corrected if it explains this share of the data's norm, beyond so many times what
# noise would. Less costs the volume next to nothing, and may be the estimate's own error.
_LEAST_GROUP, _BEYOND_NOISE = 0.01, 3.0
# A volume stretched along z hides nearly all of an error in the cone's angle. So it needs to
# explain little, and is believed only where the estimate fits well, by the volume's dimensions. In
# 2D the light that leaves the frame feigns such an error.
_LEAST_CONE, _FIT_FOR_CONE = 0.003, {2: 0.03, 3: 0.08}
# As shares of the contrast: the least extinction that is reconstructed, and that which is plain.
_LEAST_ABSORPTION, _PLAIN_SHADOW = 0.015, 0.05
#: A fit is clearly better than another if it leaves less than this share of its misfit.
BETTER = 0.8
# Rounds end once one changes the data by less than this share. One that raises the misfit by that
# factor shows a parameter running off, as those that the data hardly show can.
_MOST_ROUNDS, _SETTLED, _RUNS_OFF = 5, 0.003, 1.05
# The fields are refocused once the focus has moved by so many wavelengths.
_REFOCUS = 0.2


def first_estimate(
    recording: Recording, scope: Scope, precision: np.ndarray, touches: bool
) -> CoarseEstimate:
    """Add the cheap guesses of focus and shifts, and fit a first volume."""
    extent_m = scope.extent_m.copy()
    if touches and scope.may_widen:
        axis = 1 + recording.axes.index(recording.microscope.across)
        extent_m[[0, axis] if recording.microscope.rotates else slice(1, None)] *= _WIDER
    voxel_m = (extent_m.prod() / _COARSE_VOXELS[len(extent_m)]) ** (1 / len(extent_m))
    grid = coarse_grid(recording, extent_m, voxel_m)
    teaches = 1.0 - np.isin(recording.views, scope.withheld)
    groups = parameter_groups(recording, scope.groups)
    guesses = [recording]
    if _has(groups, "focus") and (change_m := flattest_focus(recording)):
        guesses.append(recording.plus({"focus": change_m}))
    estimates = [
        CoarseEstimate(guess, grid, scope.lowest_index, precision, teaches) for guess in guesses
    ]
    shifts = [
        f
        for f in groups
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
        background = [group for group in groups if group.name in OF_BACKGROUND and guessed]
        for _ in range((3 if background else 1) * touches):
            estimate.fit([*background, *shifts], 4, 4)
    return best_of(estimates)


def best_of(estimates: list[CoarseEstimate]) -> CoarseEstimate:
    """Return the first, unless another fits far better."""
    return min(estimates, key=lambda e: e.error * (BETTER if e is estimates[0] else 1))


def refine(estimate: CoarseEstimate, scope: Scope) -> list[Group]:
    """Fit every group of parameters, keep those that matter, and fit those until they settle."""
    groups = every = parameter_groups(estimate.recording, scope.groups)
    if not estimate.recording.microscope.rotates:
        # The missing cone all but hides these, so they would run off.
        groups = [group for group in every if group.name not in ("drift", "cone")]
    # An absorbing volume could mimic some of them, so it is held back at first.
    estimate.restart(estimate.x if scope.absorbing is not False else estimate.x.real.contiguous())
    estimate.fit(groups, 2, 4)
    if scope.absorbing is not False:
        estimate.restart(estimate.x + 0j)
    for _ in range(_MOST_ROUNDS):
        if not _round(estimate, groups, scope):
            break
    if len(groups) < len(every) and estimate.excess() < _FIT_FOR_CONE[estimate.x.ndim]:
        estimate.fit(groups := every, 4, 4)
    every, doubt = groups, estimate.excess()
    groups = _significant(estimate, groups, BETTER)  # Until they settle, they add to the misfit.
    if scope.absorbing is None and not _absorbs(estimate):
        estimate.restart(estimate.x.real.contiguous())
    # The extinction can stand in for the focus, which otherwise settles at once.
    while any(group.name != "focus" or estimate.x.is_complex() for group in groups):
        _settle(estimate, groups, scope)
        settled = groups
        if _LEAST_GROUP + estimate.excess() < BETTER * doubt:  # It may have hidden a true group.
            estimate.fit(groups := every, 4, 4)
            doubt = estimate.excess()
        if (groups := _significant(estimate, groups, 1.0)) == settled:
            break
    return groups


def _settle(estimate: CoarseEstimate, groups: list[Group], scope: Scope) -> None:
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        settled = not _round(estimate, groups, scope) and estimate.moved < _SETTLED
        if settled or estimate.misfit > _RUNS_OFF * before:
            return
        before = estimate.misfit


def _round(estimate: CoarseEstimate, groups: list[Group], scope: Scope) -> bool:
    """Correct the data, fit the groups, and return whether masking spots calls for more."""
    if abs(estimate.refocused_m) > _REFOCUS * estimate.recording.stack.wavelength_m:
        estimate.look()
    estimate.correct_model()  # Or a dense organelle would pass for dust.
    estimate.fit(groups, 4, 4)
    return "spots" in scope.groups and distrust_outliers(estimate)


def _significant(estimate: CoarseEstimate, groups: list[Group], share: float) -> list[Group]:
    """Drop the groups that explain little, or less than a ``share`` of the excess misfit."""
    count, doubt = len(estimate.recording.views), estimate.excess()
    noise = estimate.misfit**2 / estimate.count_data() * _BEYOND_NOISE
    tried = [group for group in groups if group.name != "focus"]
    for i in range(len(tried) - 1):
        # For a round sample either can stand for the other, so the worse one goes first.
        if {group.name for group in tried[i : i + 2]} in ({"angles", "jitter"}, {"drift", "span"}):
            pair = sorted(tried[i : i + 2], key=lambda f: -estimate.explained(_but(groups, f)))
            tried[i : i + 2] = pair
    for group in tried:
        if group.name == "axis" and _has(groups, "jitter"):  # It is the jitter's mean.
            continue
        rest = _but(groups, group)
        least = max(share * doubt, LEAST_BACKGROUND if group.name == "offsets" else _LEAST_GROUP)
        if group.name == "cone":
            least = _LEAST_CONE if doubt < _FIT_FOR_CONE[estimate.x.ndim] else math.inf
        chance = noise * (group.matrix(count).shape[1] + 3)
        gain = estimate.explained(groups) - estimate.explained(rest)
        size = math.sqrt(np.square(estimate.amounts(groups)[group.name]).mean())
        _log.debug(
            "%s: size %.3g, explains %.3f of %.3f", group.name, size, max(gain, 0) ** 0.5, doubt
        )
        if gain < least**2 + chance or size < share * group.least:
            groups = rest
            estimate.settle(groups)
    return groups


def _has(groups: list[Group], name: str) -> bool:
    return any(group.name == name for group in groups)


def _but(groups: list[Group], group: Group) -> list[Group]:
    return [other for other in groups if other is not group]


def _absorbs(estimate: CoarseEstimate) -> bool:
    """Noise and the model's error put a little extinction everywhere."""
    share = float(estimate.x.imag.sum() / estimate.x.real.abs().sum())
    chance = 10 * estimate.misfit / math.sqrt(estimate.count_data())
    return share > _LEAST_ABSORPTION + chance

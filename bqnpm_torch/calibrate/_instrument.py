"""Calibration: from a stack of fields to the errors of the instrument that took it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from bqnpm_torch.calibrate import _frames
from bqnpm_torch.calibrate._border import border_level, covered
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._groups import OF_BACKGROUND, Group
from bqnpm_torch.calibrate._outliers import outlying_views
from bqnpm_torch.calibrate._pupil import find_pupil
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._refinement import BETTER, best_of, first_estimate, refine
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.calibrate._screening import Screened, leave_out, matters, screened
from bqnpm_torch.instrument._parameters import BACKGROUND

# The misfit beyond noise from which the estimate has lost its way; and the radians at the border
# that no sample's diffraction accounts for.
_LOST, _PLAIN_OFFSET = 0.15, 0.3
# From this misfit beyond noise on, the pupil may be at fault.
_TROUBLED = 0.06
# A wedge of sample imitates any background. So the plane through the frames' borders, which leaves
# the least sample, is taken unless it fits this many times worse than another guess.
_AS_GOOD = 1.1
# A guessed offset of less than this share of the mean phase is not worth a warning.
_SLIGHT = 0.1
# No objective that forms an image is worse, in radians rms. More stands in for wrong angles.
_MOST_ABERRATION = 1.2


@dataclass(frozen=True)
class Calibration:
    """What was found.

    Attributes:
        estimate: With the corrected recording and a coarse volume.
        guess: The recording that it began with.
        precision: Of each view in the stack.
        left_out: The reason, by the view's place in the stack.
        guessed: Whether a background was corrected although the frames show no bare medium.
        touches: Whether the sample reaches the frames' border.
    """

    estimate: CoarseEstimate
    groups: list[Group]
    guess: Recording
    scope: Scope
    precision: np.ndarray
    left_out: dict[int, str]
    guessed: bool
    touches: bool

    def anew(self, guess: Recording, **changes: Any) -> Self:
        """Fit everything again, from another guess and with other attributes."""
        other = replace(self, guess=guess, **changes)
        estimate = first_estimate(guess, other.scope, self.precision[guess.views], self.touches)
        return replace(other, estimate=estimate, groups=refine(estimate, other.scope))


@torch.no_grad()
def calibrate(recording: Recording, scope: Scope) -> Calibration:
    """Fit the instrument once, and again for each kind of trouble that the fit shows."""
    seen = screened(recording, "frames" in scope.groups)
    logs = seen.flat if "offsets" in scope.groups else seen.logs
    _frames.check_sign(recording.stack, logs, scope.lowest_index)
    found = _behind_a_pupil(_without_stray_views(_from_the_likeliest_background(seen, scope)))
    return found if found.estimate.excess() <= _LOST else _cautious(found, seen)


def _from_the_likeliest_background(seen: Screened, scope: Scope) -> Calibration:
    stated, plane, touches = seen.recording, seen.plane, covered(seen.flat.imag)
    guesses = [stated]
    if "offsets" in scope.groups and matters(seen.logs - seen.flat, seen.flat):
        guesses = [stated, stated.plus(border_level(seen.logs)), plane] if seen.filled else [plane]
    precision = np.zeros(len(stated.stack.field))
    precision[stated.views] = _frames.precision(guesses[-1].fields())
    estimates = [first_estimate(g, scope, precision[stated.views], touches) for g in guesses]
    estimate = min(estimates, key=lambda e: e.error)
    if estimate is not estimates[0]:
        as_good = estimates[-1].error < _AS_GOOD * estimate.error
        estimate = estimates[-1] if as_good else best_of(estimates[:-1])
    guess = guesses[estimates.index(estimate)]
    moved = np.abs(guess.microscope["offset"]).mean() > _SLIGHT * np.abs(seen.logs.imag).mean()
    if len(guesses) > 1 and guess is stated:  # The background looks like the sample.
        scope = scope.without(OF_BACKGROUND)
    groups, guessed = refine(estimate, scope), bool(moved) and guess is not plane
    return Calibration(estimate, groups, guess, scope, precision, seen.left_out, guessed, touches)


def _without_stray_views(found: Calibration) -> Calibration:
    if "frames" not in found.scope.groups or not (stray := outlying_views(found.estimate)).any():
        return found
    left_out = dict(found.left_out)
    guess = leave_out(found.guess, stray, "unlike the others", left_out)
    return found.anew(guess, left_out=left_out)


def _behind_a_pupil(found: Calibration) -> Calibration:
    estimate, scope = found.estimate, found.scope
    recording, optics = estimate.recording, estimate.recording.microscope.optics
    # Under a scanned beam the start looks again, so only a sign of trouble calls for a look here.
    troubled = found.groups or recording.microscope.rotates or estimate.excess() > _TROUBLED
    if not (troubled and scope.fits_pupil(recording)):
        return found
    if not (change := find_pupil(estimate, any(group.name == "focus" for group in found.groups))):
        return found
    # The other parameters have stood in for the aberration, so they begin anew.
    kept = recording.microscope.plus(change).values([*BACKGROUND, "pupil", "focus"])
    other = found.anew(recording.but(values=kept, mask=found.guess.mask))
    believable = np.linalg.norm(other.estimate.recording.microscope["pupil"]) < _MOST_ABERRATION
    # Voxels that are too wide to see the pupil's edge can only show a plainly false aberration.
    sees = 2 * estimate.grid.voxel_size_m * optics.sine * optics.medium_index < optics.wavelength_m
    better = other.estimate.misfit * (1 if sees else BETTER) < estimate.misfit
    return other if believable and better else found


def _cautious(found: Calibration, seen: Screened) -> Calibration:
    """Whatever a lost estimate has fitted may stand for its own error, so keep what is plain."""
    level, guess, groups = border_level(seen.logs), seen.recording, {*found.scope.groups}
    plain = "offsets" in groups and float(np.abs(level["offset"]).mean()) > _PLAIN_OFFSET
    if plain:
        guess = guess.plus(level if seen.filled else seen.plane.microscope.values(BACKGROUND))
    scope = found.scope.without(groups - {"frames", "spots", "focus", "axis"})
    return found.anew(guess, scope=scope, left_out=seen.left_out, guessed=plain and seen.filled)

"""The usual mistakes in what is stated about a measurement, tried one by one."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch

from bqnpm_torch.calibrate._border import covered
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._groups import OF_BACKGROUND, parameter_groups
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._refinement import first_estimate
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.instrument._parameters import BACKGROUND

_MOST_VIEWS = 30
# A cause is named if mending it leaves less than this share of what noise does not explain, and
# explains at least that share of the data. Less could be chance.
_LEFT, _LEAST_GAIN = 0.75, 0.02
# Noise alone makes the trials' squared misfits differ by up to this share. A fault that the reader
# has found in the frames, such as clipping, is less even than noise.
_CHANCE, _CHANCE_IF_FAULTY = 0.1, 0.35
# A trial is given up if its first misfit is this many times that of what was stated.
_HOPELESS = 1.5
# The lowest index that is tried, as a share of the medium's: below that of water in most media.
_LESS_DENSE = 0.96


@torch.no_grad()
def likeliest_cause(recording: Recording, scope: Scope, angle_scale: float) -> str | None:
    """Return a sentence on the mistake whose mending fits far better, if there is one."""
    kept = recording.microscope.values([*BACKGROUND, "pupil"])
    plain = recording.but(values=kept).only(recording.spread(_MOST_VIEWS))
    groups = {*scope.groups} - {*OF_BACKGROUND, "angles", "illumination", "cone"}
    scope = dataclasses.replace(scope, groups=groups, withheld=())
    touches = covered(plain.logs(False)[0].imag)

    def begun(tried: Recording, scope: Scope = scope) -> CoarseEstimate:
        return first_estimate(tried, scope, np.ones(len(tried.views)), touches)

    def misfit(estimate: CoarseEstimate, hopeless: float = math.inf) -> float:
        if estimate.misfit > hopeless:
            return math.inf
        if scope.absorbing:
            estimate.restart(estimate.x + 0j)
        for _ in range(2):
            estimate.fit(parameter_groups(estimate.recording, groups), 3, 4)
        return estimate.misfit

    stated = begun(plain)
    hopeless = _HOPELESS * stated.misfit
    before, unexplained = misfit(stated), stated.excess()
    mendings = [*_mendings(plain, scope, angle_scale)]
    if (pupil := plain.microscope["pupil"]).any():  # It may only have stood in for the mistake.
        mendings += _mendings(plain.behind(0 * pupil), scope, angle_scale)
    trials = [(misfit(begun(other), hopeless), text) for other, text in mendings]
    if (lowest := round(_LESS_DENSE * scope.lowest_index, 2)) < scope.lowest_index:
        freed = begun(plain, dataclasses.replace(scope, lowest_index=lowest))
        text = f"a part of the sample is less dense than the medium: set min_index={lowest:g}"
        trials.append((misfit(freed), text))
    after, text = min(trials)
    origin = recording.stack.origin
    chance = (_CHANCE_IF_FAULTY if origin and origin.damaged else _CHANCE) * before**2
    if before**2 - after**2 < max((1 - _LEFT**2) * unexplained**2, _LEAST_GAIN**2, chance):
        return None
    return f"{text}, which takes the misfit of a coarse trial from {before:.1%} to {after:.1%}"


def _mendings(recording: Recording, scope: Scope, scale: float) -> Iterator[tuple[Recording, str]]:
    stack, count = recording.stack, len(recording.stack.field)

    def stated(**changes: object) -> Recording:
        return recording.but(stack=dataclasses.replace(stack, **changes))  # type: ignore[arg-type]

    def setting(factor: float) -> str:
        return f"set angle_scale={scale * factor:.5g}"

    if (angles := stack.rotation_rad) is not None:
        turn = np.ptp(np.unwrap(angles)) / (2 * np.pi)
        factors = {-1.0: "the angles run the other way"}
        for factor, cause in (2.0, "turned twice as far"), (0.5, "turned half as far"):
            if 0.3 < turn * factor < 2.2:
                factors[factor] = f"the sample {cause} as the angles say"
                factors[-factor] = f"the sample {cause} as the angles say, and the other way"
        if min(abs(turn - 1), abs(turn - 0.5)) < 0.1 / count:
            steps = count * (1 if stack.origin is None else np.diff(stack.origin.views[:2]).sum())
            factors[1 - 1 / max(2, steps)] = "the angles wrongly include the turn's end point"
        for factor, cause in factors.items():
            if np.ptp(scaled := factor * angles) < 8 * np.pi and (scaled % 1).any():
                yield stated(rotation_rad=scaled), f"{cause}: {setting(factor)}"
        if len(recording.pixels) == 2:
            axis, other = (
                recording.microscope.across,
                recording.but(along_x=not recording.microscope.along_x, axis_px=0),
            )
            cause = f"the sample turns about the images' {axis} axis: set rotation_axis={axis}"
            yield other, cause
            yield other.but(stack=stated(rotation_rad=-angles).stack), f"{cause} and {setting(-1)}"
    elif (beams := stack.illumination) is not None:
        signs = [1, *[-1] * len(recording.pixels)]
        yield stated(illumination=beams * signs), f"the illumination is mirrored: {setting(-1)}"
        if len(recording.pixels) == 2:
            cause = "the illumination's y and x are swapped: give its columns as z, y, x"
            yield stated(illumination=beams[:, [0, 2, 1]]), cause
            for axis, signs in ("y", [1, -1, 1]), ("x", [1, 1, -1]):
                cause = f"the illumination's {axis} has the wrong sign: negate that column"
                yield stated(illumination=beams * signs), cause
    if scope.lowest_index < stack.medium_index:  # Otherwise a negative phase was refused.
        values = recording.microscope.values(BACKGROUND)
        values = {name: array if name == "gain" else -array for name, array in values.items()}
        conjugated = stack.origin is not None and stack.origin.conjugated
        remedy = "unset conjugate" if conjugated else "set conjugate=true"
        other = stated(field=stack.field.conj()).but(values=values)
        yield other, f"the fields are in the other time convention: {remedy}"

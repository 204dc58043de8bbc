"""The first state of a run that starts from an earlier result.

What that result knows is only ever a proposal. If the data then fit worse than its own did, all of
it is dropped and the run begins from nothing.
"""

import dataclasses
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._noise import excess
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.recon._earlier import Earlier
from bqnpm_torch.recon._extent import thick_level, within
from bqnpm_torch.recon._linear import LinearFit, LinearModel, Residual
from bqnpm_torch.recon._pipeline import first_state, started
from bqnpm_torch.recon._recalibration import baseline, recalibrated
from bqnpm_torch.recon._start import Layout, Start
from bqnpm_torch.recon._state import State
from bqnpm_torch.recon.settings import Settings

_log = logging.getLogger(__name__)

# The earlier volume serves if it leaves at most this many times the residual that it did. That of
# a sample which has moved further takes longer to undo than a fit from nothing, and leaves a trace.
_NEAR = 1.2
# A fault that leaves this share of the data unexplained is one that a calibration would correct.
# The model's own error varies with the sample, by that factor.
_NEW_FAULT, _VARIES = 0.015, 1.2
# Data that are so many times clearer or noisier call for another calibration and strength.
_OTHER_NOISE = 2.0
# Of a coarse slice: how far the sample's foot may move while its coverslip counts as the same.
_SAME_FOOT = 0.1
# Stated angles and direction cosines that were read off each recording differ by less than this.
_SAME_GEOMETRY = 5e-3


@torch.no_grad()
def begin(
    recording: Recording,
    scope: Scope,
    settings: Settings,
    layout: Layout,
    show: Callable[[Tensor], None],
    earlier: Earlier | None,
) -> State:
    """Return the first state, with the baseline that a later run compares its own with."""
    posed, said = _posed(recording, scope, layout), None
    if earlier is not None:
        known = _why_not(earlier, posed) or recalibrated(recording, scope, earlier)
        if isinstance(known, State):
            fixed, start = dataclasses.replace(scope, groups=()), partial(_WarmStart, earlier)
            if recording.microscope.rotates:
                # Its box hugs the sample, so that is found anew, from the calibrated views.
                views = known.recording.only(np.array(known.views))
                state = first_state(views, fixed, settings, layout, show)
                state = state.but(calibration=known.calibration)
            else:
                state = started(known, fixed, settings, layout, show, start)
            if not (known := _what_changed(state, earlier)):
                # A poor fit's likely causes need not be tried again, if none was found before.
                cleared = earlier.binding or not earlier.result.summary["warnings"]
                state = state.but(baseline=earlier.baseline, guessed=earlier.guessed)
                return state.but(start="used", cleared=cleared)
        _log.info("The run starts from nothing, as %s", known)
        said = f"not used, as {known}"
    state = first_state(recording, scope, settings, layout, show)
    return state.but(baseline=baseline(state, posed), start=said)


def _posed(recording: Recording, scope: Scope, layout: Layout) -> dict[str, Any]:
    """What two runs must share for one's findings to hold for the other."""
    stack, microscope = recording.stack, recording.microscope
    geometry = stack.rotation_rad if microscope.rotates else stack.illumination
    lengths = stack.wavelength_m, stack.pixel_size_m, stack.focus_m, layout.grid.voxel_size_m
    return {
        "the geometry": np.asarray(geometry).tolist(),
        "the frame": f"{recording.pixels} {layout.grid.shape}",
        "the optics": " ".join(f"{v or 0:.4g}" for v in (*lengths, stack.medium_index, stack.na))
        + f" {stack.tilt_rad:.3f} {stack.phase_only} {microscope.across} {microscope.axis_px:g}",
        "a setting": f"{sorted(scope.groups)} {scope.absorbing} {scope.lowest_index:g} "
        f"{scope.may_widen} {layout.z_range_m} {layout.seeks}",
    }


def _why_not(earlier: Earlier, posed: dict[str, Any]) -> str | None:
    if earlier.binding:
        return None
    for name, now in posed.items():
        was = earlier.baseline.posed[name]
        if isinstance(now, str) or np.shape(was) != np.shape(now):
            same = was == now
        else:
            same = np.allclose(was, now, 0, _SAME_GEOMETRY)
        if not same:
            return f"{name} differs from the earlier run's"
    return None


def _what_changed(state: State, earlier: Earlier) -> str:
    """Compare with the run that made the calibration, so that no slow drift can creep in."""
    if earlier.binding:
        return ""
    was = earlier.baseline
    # A part of the excess is the noise's own, and grows with it.
    noisier = excess(state.misfit, state.excess) / (excess(was.misfit, was.excess) or 1)
    if not state.excess <= math.hypot(_VARIES * max(1, noisier) * was.excess, _NEW_FAULT):
        return "the earlier calibration does not explain these data"
    if not 1 / _OTHER_NOISE < state.misfit / (was.misfit or math.inf) < _OTHER_NOISE:
        return "the sample stands out from the noise far more, or far less, than before"
    return ""


class _WarmStart(Start):
    """Spares the search for the coverslip and the strength, and the first steps of the fit.

    The depth that the sample needs is found as ever, so a cell may rise, or another drift in.
    """

    def __init__(self, earlier: Earlier, state: State, scope: Scope, layout: Layout) -> None:
        super().__init__(state, scope, layout)
        assert earlier.search is not None
        self._earlier, self._search = earlier, earlier.search
        self._near: Residual | None = None

    def _span(self) -> tuple[float, float]:
        span_m, planes = super()._span(), self._earlier.z_range_m
        # The margin round the frame is that of a run which has yet to find the coverslip.
        self._period = thick_level(self._recording, self._layout.grid, span_m, self.cut).period
        found = [end for end in (0, 1) if self._layout.seeks and planes[end] is not None]
        for end in found:
            moved_m = abs(self._feet_m[end] - self._search.feet_m[end])
            if self._earlier.binding or moved_m < _SAME_FOOT * self._coarse_step_m:
                self._planes, self._feet_m = planes, self._search.feet_m
                self._layout = dataclasses.replace(
                    self._layout, z_range_m=self._planes, seeks=False
                )
                span_m = self._up_to_planes(span_m)
        if self._earlier.binding:
            self._layout = dataclasses.replace(self._layout, seeks=False)
        low, high = within(span_m, self._planes)
        return (low, high) if low < high else self._earlier.level.z_range_m

    def _begin(self, model: LinearModel) -> LinearFit:
        self._near = None
        if self._search.settled and not self._earlier.binding:
            x = self._earlier.volume(model.level, self._recording)
            x = x + 0j if self._absorbs else x.real.contiguous()
            if (left := model.residual(x)).noise < _NEAR * self._search.noise:
                self._near = left
                return LinearFit(model, self._lowest_index, x)
        return super()._begin(model)

    def corrected(self) -> State:
        if self._near is None:
            return super().corrected()
        self._strength, self._settled = self._search.strength, True
        self._correct(1.0, self._near)
        if (wider := self._with_faint(self._search.noise)) is not None:
            self._move(wider)
        if self._layout.seeks:
            self._seek_coverslip()
        left = self._correct(1.0)
        return self._result(left).but(volume=self._fit.x, reweighted=self._layout.reweights)

    def _judged_strength(self, left: Residual) -> float:
        return float(self._search.strength)

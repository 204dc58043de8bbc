"""The volume that the optimizer starts from: the linear one, corrected for multiple scattering."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bqnpm_torch.calibrate._scope import Scope
from bqnpm_torch.physics import Grid
from bqnpm_torch.recon._extent import (
    Range,
    body,
    coverslip,
    feet,
    is_cut,
    thick_level,
    with_faint,
    within,
)
from bqnpm_torch.recon._framing import CutModel, in_step
from bqnpm_torch.recon._level import Level, resample
from bqnpm_torch.recon._linear import LinearFit, LinearModel, Residual, variation
from bqnpm_torch.recon._refit import refined_pupil, refitted_pupil, spherical_step
from bqnpm_torch.recon._state import Search, State
from bqnpm_torch.recon._weight import STRENGTHS, judged_strength, linear_term, weight_for

_log = logging.getLogger(__name__)

# Steps of ADMM on the coarse level, and after each look at the data on the fine one.
_COARSE_STEPS, _STEPS = 20, 14
# While the model's error passes for noise, the prior is this much weaker than the noise says.
_EARLY = 0.5
# A correction that raises the residual by this factor is diverging.
_WORSE = 1.05
# Faint objects are looked for under a prior that is this much stronger.
_SURE = 2.0
# As shares of the contrast: the least extinction that is reconstructed, and that which is plain.
_LEAST_EXTINCTION, _PLAIN = 0.015, 0.1
# In radians: the least spherical aberration that is believed, and the least of each further step.
_LEAST_SPHERICAL = 0.08, 0.02, 0.02


@dataclass(frozen=True)
class Layout:
    """What is stated of the volume.

    Attributes:
        grid: The result's.
        thick: Whether the model and the prior can take thick slices.
        seeks: Whether to look for a coverslip.
        reweights: Whether the prior is to spare the sample's edges.
    """

    grid: Grid
    z_range_m: Range
    thick: bool
    seeks: bool
    reweights: bool

    @property
    def span_m(self) -> tuple[float, float]:
        return within(Level(self.grid).z_range_m, self.z_range_m)


class Start:
    """Takes a calibrated ``state`` from an empty volume to a good one.

    A correction adds to Rytov's data what the multi-slice model leaves of the fields. That takes
    no gradient, and ends near the same volume.

    Attributes:
        cut: Whether the sample reaches the frame's border.
    """

    def __init__(self, state: State, scope: Scope, layout: Layout) -> None:
        self._state, self._layout, self.cut = state, layout, False
        self._lowest_index, x = scope.lowest_index, state.volume
        # Rytov's model takes the light that a cell's organelles scatter away for absorption.
        self._in_doubt = scope.absorbing is None and x.is_complex()
        if not state.recording.microscope.optics.at_edge:  # That edge cuts off far more.
            self._in_doubt = self._in_doubt and bool(x.imag.sum() < _PLAIN * x.real.abs().sum())
        self._absorbs = x.is_complex() and not self._in_doubt
        fitted = np.setdiff1d(state.views, scope.withheld)
        self._recording, self._precision = state.recording.only(fitted), state.precision[fitted]
        self._planes, self._fits_pupil = layout.z_range_m, scope.fits_pupil(state.recording)
        self._period: tuple[int, ...] | None = None
        self._strength, self._settled = STRENGTHS[layout.grid.ndim], False

    def _coarse(self) -> tuple[Tensor, Level]:
        """Return the linear volume over the whole depth, at half the resolution."""
        model = self._linear(self._layout.span_m, coarse=True)
        fit = self._first_fit(model, _COARSE_STEPS, 2 * self._strength)
        return fit.x, model.level

    def linear(self) -> tuple[Tensor, Level]:
        """Return the linear volume in the depth that the sample needs."""
        self._model = self._linear(self._span(), self._period)
        self._fit = self._begin(self._model)
        return self._fit.x, self._fit.level

    def _span(self) -> tuple[float, float]:
        x, level = self._coarse()
        coarse = x, level, self._layout.grid
        self.cut, self._feet_m = is_cut(*coarse), feet(x, level)
        self._coarse_step_m = level.grid.spacing_m[0]
        return within(self._up_to_planes(body(*coarse)), self._layout.span_m)

    def _up_to_planes(self, span_m: tuple[float, float]) -> tuple[float, float]:
        """A known plane just beyond the sample is its face."""
        for end, z in enumerate(self._planes):
            if z is not None and abs(z - span_m[end]) < (span_m[1] - span_m[0]) / 2:
                span_m = (span_m[0], z) if end else (z, span_m[1])
        return span_m

    def _begin(self, model: LinearModel) -> LinearFit:
        return self._first_fit(model, _STEPS, _EARLY * self._strength)

    def _judged_strength(self, left: Residual) -> float:
        return judged_strength(self._model, self._lowest_index, left)

    def corrected(self) -> State:
        """Go on from :meth:`linear`."""
        for least_rad in *_LEAST_SPHERICAL, math.inf:
            left, converges = self._first_corrections()
            if not converges:
                return self._result(left)
            self._correct(1.0, left)
            if not self._finds_spherical(least_rad):
                break
            # It has moved the sample along z, and may have passed for absorption.
            self._absorbs = self._absorbs and not self._in_doubt
            self.linear()
        if self._fits_pupil and self._recording.microscope["pupil"].any():
            self._correct(1.0)  # What is left of Rytov's error would pass for a spherical mode.
            self._behind(refined_pupil(self._model, self._fit, self._data, self._descend))
            left = self._correct(1.0)
        if (wider := self._with_faint(left.noise)) is not None:
            self._move(wider)
        if self._layout.seeks:
            self._seek_coverslip()
        left = self._model.residual(self._fit.x)
        self._strength, self._settled = self._judged_strength(left), True
        self._correct(1.0, left)
        return self._result(left).but(volume=self._fit.x, reweighted=self._layout.reweights)

    def _first_corrections(self) -> tuple[Residual, bool]:
        """Return the best residual, and whether further corrections would be of use."""
        first, left = self._correct(_EARLY), self._model.residual(self._fit.x)
        if (
            self._in_doubt
            and not self._absorbs
            and self._model.extinction(left) > _LEAST_EXTINCTION
        ):
            self._absorbs = True
            self.linear()
            first, left = self._correct(_EARLY), self._model.residual(self._fit.x)
        if not left.noise < _WORSE * first.noise:  # The sample scatters too strongly for this.
            return first, False
        left = self._refit_pupil(left)
        if self._result(left).rough:
            self._correct(_EARLY, left)
            left = min(left, self._model.residual(self._fit.x), key=lambda each: each.noise)
        return left, not self._result(left).rough

    def _linear(
        self,
        span_m: tuple[float, float],
        period: tuple[int, ...] | None = None,
        coarse: bool = False,
    ) -> LinearModel:
        recording, grid = self._recording, self._layout.grid
        span_m = span_m if coarse else in_step(recording, grid, span_m, self._planes)
        level = thick_level(recording, grid, span_m, self.cut, coarse, period)
        kind = CutModel if self.cut else LinearModel
        return kind(recording, level, self._precision, self._absorbs)

    def _first_fit(self, model: LinearModel, steps: int, strength: float) -> LinearFit:
        fit, logs = LinearFit(model, self._lowest_index), model.logs()
        weight = model.weight(strength * model.noise(logs))
        fit.run(model.adjoint(logs) - self._faces(fit, weight), weight, steps)
        return fit

    def _correct(self, share: float, left: Residual | None = None) -> Residual:
        model, fit = self._model, self._fit
        left = left or model.residual(fit.x)
        self._weight = weight_for(model, left, share * self._strength)
        self._descend(model.predict(left.x).add_(left.change))
        return left

    def _descend(self, data: Tensor, steps: int = _STEPS) -> None:
        self._data, self._right = data, self._model.adjoint(data)
        self._fit.run(self._right - self._faces(self._fit, self._weight), self._weight, steps)

    def _refit_pupil(self, left: Residual) -> Residual:
        if not self._fits_pupil or (pupil := refitted_pupil(self._model, left)) is None:
            return left
        self._behind(pupil)
        return self._model.residual(left.x)

    def _finds_spherical(self, least_rad: float) -> bool:
        hidden = self._recording.microscope.optics.hidden_modes.any()
        if not (self._fits_pupil and hidden and math.isfinite(least_rad)):
            return False
        model, weight, faces = self._model, self._weight, self._faces(self._fit, self._weight)

        def cost(data: Tensor) -> float:
            fit = LinearFit(model, self._lowest_index, self._fit.x.clone())
            x = fit.run(model.adjoint(data) - faces, weight, _STEPS)
            prior = variation(model.level, weight)(x) + (faces * x).real.sum()
            return model.energy(model.predict(x) - data) / 2 + float(prior)

        step = spherical_step(model, self._data, cost)
        if found := bool(np.linalg.norm(step) > least_rad):
            self._behind(self._recording.microscope["pupil"] + step)
        return found

    def _behind(self, pupil: np.ndarray) -> None:
        self._model, self._state = self._model.behind(pupil), self._state.behind(pupil)
        self._recording = self._recording.behind(pupil)

    def _faces(self, fit: LinearFit, weight: float) -> Tensor | float:
        term = linear_term(fit.x, fit.level, weight, self._planes, fit.lowest, False)
        return 0.0 if term is None else term

    def _seek_coverslip(self) -> None:
        inner = self._model.inner_voxels(self._fit.x)
        for top in False, True:
            if (z := coverslip(self._fit, self._right, self._weight, top, inner)) is not None:
                _log.info("The sample lies flat against a plane at z = %.3g µm", z * 1e6)
                self._planes = (None, z) if top else (z, None)
                self._move(within(self._fit.level.z_range_m, self._planes))
                return

    def _move(self, span_m: tuple[float, float]) -> None:
        """Go on with other slices, and with the data as they have been corrected so far."""
        old, fit = self._model, self._fit
        self._model = model = self._linear(span_m, old.level.period)
        self._fit = LinearFit(model, self._lowest_index, resample(fit.x, old.level, model.level))
        self._descend(model.adopted(old, self._data), 2 * _STEPS)

    def _with_faint(self, noise: float) -> tuple[float, float] | None:
        """Return a wider span, if the corrected data show an object beyond the level.

        The first look could not tell a faint object from the haze of Rytov's error.
        """
        level = self._model.level
        model = self._linear(self._layout.span_m, level.period, coarse=True)
        fit = LinearFit(model, self._lowest_index, resample(self._fit.x, level, model.level))
        right, weight = (
            model.adjoint(model.adopted(self._model, self._data)),
            model.weight(_SURE * noise),
        )
        x = fit.run(right - self._faces(fit, weight), weight, _COARSE_STEPS)
        span_m = with_faint(x, model.level, self._layout.grid, level.z_range_m)
        return None if span_m == level.z_range_m else span_m

    def _result(self, left: Residual) -> State:
        model = self._model
        return self._state.but(
            level=model.level,
            volume=left.x,
            z_range_m=self._planes,
            weight=weight_for(model, left, self._strength) / left.energy,
            misfit=left.misfit,
            excess=left.excess,
            search=Search(self._strength, left.noise, self._feet_m, self._settled),
        )

"""What there is to say of a volume from intensities."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._leds import noise_level, outliers, widest_feature_m
from bqnpm_torch.calibrate._noise import excess
from bqnpm_torch.calibrate._report import frame_numbers, pupil_modes
from bqnpm_torch.data import FieldStack
from bqnpm_torch.losses import Misfit
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._led_solid import casts_shadows, is_solid
from bqnpm_torch.recon._level import Level
from bqnpm_torch.recon._review import Findings, Fit, too_deep
from bqnpm_torch.recon._state import State

# The phase's longest period that shows, in widths of the frame, for the index to be right.
_QUANTITATIVE = 2.0
# So much misfit beyond the noise is not that of a sound run.
_POOR_FIT = 0.35
# Nor is this, whatever the noise.
_NO_FIT = 0.85
# The skewness of a sample that is less dense than its medium, with its broad phase and without.
_LESS_DENSE, _LESS_DENSE_EDGES = -0.15, -0.5
# From this delay on, in radians, a solid volume may lack a whole turn of the phase.
_ABOUT_A_TURN = 5.7
_PROJECTED_VIEWS = 16
# A warning names at most so many views.
_MOST_NAMED = 10


def _calibration(state: State, fitted: np.ndarray) -> dict[str, Any]:
    """Return the summary's ``calibration``."""
    recording, numbers = state.recording, frame_numbers(state.recording)
    unused, origin = np.delete(numbers, state.views).tolist(), recording.stack.origin
    change = recording.microscope["beam"][fitted] * recording.stack.medium_index
    return {
        "left_out": sorted([*(origin.left_out if origin else ()), *unused]),
        "dark_field": numbers[state.precision == 0].tolist(),
        "direction_rms_na": float(np.sqrt(np.square(change).sum(1).mean())),
        "pupil": pupil_modes(recording),
        "per_view": {
            "view": numbers[fitted].tolist(),
            "direction_change_na": change.tolist(),
            "brightness": np.exp(2 * recording.microscope["gain"][fitted]).tolist(),
            "noise_factor": (state.precision[fitted] ** -0.5).round(5).tolist(),
        },
    }


def led_findings(cost: Cost, coarse: Level, state: State, misfit: Misfit, fit: Fit) -> Findings:
    state = state.but(volume=fit.x)
    recording, x, numbers = state.recording, fit.x, frame_numbers(state.recording)
    stack, fitted = recording.stack, recording.only(fit.used)
    noise, calibration, said = noise_level(fitted), _calibration(state, fit.used), []
    if dark := calibration["dark_field"]:
        said.append(
            f"{_views(dark)} left out, as dark fields or unlit; if they are bright fields, check "
            "na and the LEDs' directions, or whether a strong phase has darkened them"
        )
    if unfit := numbers[np.setdiff1d(np.flatnonzero(state.precision), state.views)].tolist():
        said.append(
            f"{_views(unfit)} left out, as the volume cannot explain them; check those frames and "
            "their LEDs' directions"
        )
    widest_m = widest_feature_m(fitted, x.is_complex())
    whole = widest_m >= _QUANTITATIVE * min(recording.pixels) * stack.pixel_size_m
    said += _optics_warnings(stack, None if whole else widest_m, x.is_complex())
    if fit.status != "interrupted":
        signals = (misfit._empty / misfit.weights)[fit.used].sqrt().cpu().numpy()
        errors = fit.misfits[fit.used].cpu().numpy() * signals
        if poor := numbers[fit.used][outliers(errors, signals)].tolist():
            said.append(
                f"{_views(poor)} fitted far worse than the rest; see misfit_per_view.csv, and "
                "check those frames and their LEDs' directions, or leave them out"
            )
        said += _volume_warnings(cost, coarse, state, fit, noise, whole)

    shown = recording.only(fit.shown)
    measured, predicted = np.square([shown.fields().real, cost.amplitudes(state, shown)])
    models = list(dict.fromkeys(["multislice", state.model]))
    summary = {"noise": noise, "models": models, "absorption": x.is_complex()}
    summary |= {"quantitative": bool(whole), "calibration": calibration}
    return Findings(said, measured, predicted, summary)


def back_projection(cost: Cost, first: State) -> Tensor:
    """Return the way in which a few views pull on an empty, clear volume within the frame."""
    empty = torch.zeros_like(first.volume.real).requires_grad_()
    state = first.but(volume=empty, precision=np.sign(first.precision), model="multislice")
    with torch.enable_grad():
        misfit = cost.misfit(state, _PROJECTED_VIEWS)
        misfit.backward(empty, range(len(misfit.weights)), -1.0)
    assert empty.grad is not None
    grid = cost.layout.grid
    ratio = grid.voxel_size_m / state.level.grid.voxel_size_m
    across = (max(1, math.floor(n * ratio + 1e-6)) for n in grid.shape[1:])
    return crop(empty.grad, tuple(map(min, across, empty.shape[1:])))


def _volume_warnings(
    cost: Cost, coarse: Level, state: State, fit: Fit, noise: float, quantitative: bool
) -> list[str]:
    solid, said = is_solid(fit.x), []
    poor = not (excess(fit.level, noise) < _POOR_FIT and fit.level < _NO_FIT)
    # The shadows of an absorbing sample may be its own.
    suspect = not fit.x.is_complex() or (state.strong and quantitative)
    if suspect and (poor or not solid) and casts_shadows(cost.fitted(state)):
        return [
            "a strong phase has probably defeated the fit: the images have deep shadows, and the "
            "volume is hazy or fits poorly, so its index is wrong; use a medium nearer the "
            "sample's index. First rule out wrong or reversed directions (angle_scale=-1), and a "
            "sample that is less dense than its medium (min_index)"
        ]
    if suspect and state.delay_rad > _ABOUT_A_TURN:
        said.append(
            f"a strong phase, of about {state.delay_rad:.0f} rad, looks much like one that is a "
            "whole turn greater, so the index may be too low; check it in a medium nearer the "
            "sample's index"
        )
    if poor:
        said.append(
            f"the volume leaves a misfit of {fit.level:.2f}, where the noise is {noise:.2f}; check "
            "that the LEDs' x and y are the images', that focus_m and depth_m take in the sample, "
            "then na and absorption"
        )
    # A strong phase can turn the images' contrast either way.
    if cost.lowest(state) == 0 and not (state.strong and solid):
        cubes = back_projection(cost, state.on(coarse)).double() ** 3
        if cubes.sum() < (_LESS_DENSE if quantitative else _LESS_DENSE_EDGES) * cubes.abs().sum():
            said.append(
                "the images show a sample that is less dense than its medium, or LEDs whose "
                "directions are reversed, and cannot tell which; set min_index for the one, or "
                "angle_scale=-1"
            )
    # Cubes, as a faint haze or a streak may have much of the mass.
    return said + too_deep(state, fit.x.abs() ** 3, cost.layout.grid)


def _optics_warnings(stack: FieldStack, widest_m: float | None, absorbs: bool) -> list[str]:
    assert stack.na is not None
    said = []
    if widest_m is not None:
        said.append(
            "the index is not quantitative: the LEDs do not reach the pupil's edge on all sides, "
            f"so features wider than about {widest_m / _QUANTITATIVE / 2 * 1e6:.2g} µm come out "
            f"too faint; add LEDs just inside na={stack.na:g}"
            + "; their edges may pass for extinction, so set absorption=false for a clear sample"
            * absorbs
        )
    if stack.pixel_size_m > (finest_m := stack.wavelength_m / (2 * stack.na)):
        said.append(
            f"pixels of {stack.pixel_size_m * 1e6:.3g} µm alias the images, so fine detail may be "
            f"false; bin less or magnify more, to {finest_m * 1e6:.3g} µm or below"
        )
    return said


def _views(numbers: Sequence[int]) -> str:
    if len(numbers) > _MOST_NAMED:
        return f"{len(numbers)} views"
    return f"view{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"

"""The pupil, fitted to data that are rid of Rytov's error and filled in beyond the frame."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch._zernike import primary
from bqnpm_torch.calibrate._pupil import MOST_VIEWS, Sample, extinction_of, pupil_change
from bqnpm_torch.physics._numerics.tensors import cis
from bqnpm_torch.prox._tensors import as_real
from bqnpm_torch.recon._linear import LinearFit, LinearModel, Residual

_log = logging.getLogger(__name__)

_MOST_ROUNDS = 8
# How firmly the prior holds a volume, in units of the data's mean curvature. Steps overshoot if
# that is underrated.
_STIFFNESS = 2.0
# A step of so many radians is the last. Steps that lead further than that from the first estimate
# chase something else, such as an absorption that may not be fitted.
_SETTLED_RAD, _FARTHEST_RAD = 0.006, 0.4
# So many of the data stand for all in the modes' inner products.
_MOST_DATA = 1 << 18
_TRIAL_RAD = 0.15


def refitted_pupil(model: LinearModel, left: Residual) -> np.ndarray | None:
    """Return the pupil's coefficients under a scanned beam, or ``None`` if it stays perfect."""
    microscope, (low, high), x = model.recording.microscope, model.level.z_range_m, left.x
    views = torch.as_tensor(model.recording.spread(MOST_VIEWS), device=x.device)
    data = model.camera.scatter_once(x, views) + left.change[views]
    sample = Sample((high - low) / 2, extinction_of(model.framed(data, views).cpu().numpy()))
    change = pupil_change(microscope, model.camera, views, data, sample)
    return microscope["pupil"] + change["pupil"] if change else None


def refined_pupil(
    model: LinearModel, fit: LinearFit, data: Tensor, descend: Callable[[Tensor], object]
) -> np.ndarray:
    """Return the pupil's coefficients, with the modes that only the prior tells from a volume.

    These are Gauss-Newton steps on what is left of each mode's effect once a change of the volume
    has imitated it. The ``fit`` follows them.

    Args:
        data: Rytov's, behind the model's pupil.
        descend: Takes the ``fit`` towards such data.
    """
    microscope, gram, last = model.recording.microscope, None, np.inf
    pupil, views = microscope["pupil"], torch.arange(len(data), device=data.device)
    seen, step = ~microscope.optics.hidden_modes, np.zeros_like(pupil)

    def phases() -> Iterator[Tensor]:
        return itertools.compress(microscope.aberration().phases(model.camera, views), seen)

    for _ in range(_MOST_ROUNDS):
        descend(data)
        predicted = model.predict(fit.x)
        if gram is None:
            gram = _gram(model, (1j * phase * predicted for phase in phases()))
        turn = (model.weighted(predicted).conj() * model.weighted(data)).imag
        pull = np.array([float((turn * phase).sum()) for phase in phases()])
        step[seen] = np.linalg.lstsq(gram, pull)[0]
        gain = step[seen] @ pull
        _log.debug("pupil: a step to %s", (pupil + step).round(3))
        if not gain < last or math.dist(pupil + step, microscope["pupil"]) > _FARTHEST_RAD:
            break
        last, pupil = gain, pupil + step
        change = microscope.but(values={"pupil": -step}).aberration()(model.camera, views)
        data = data * change
        fit.x = fit.x + _imitation(model, predicted * (change - 1))[0]
        if np.linalg.norm(step) < _SETTLED_RAD:
            break
    return pupil


def spherical_step(model: LinearModel, data: Tensor, cost: Callable[[Tensor], float]) -> np.ndarray:
    """Return what adds to the pupil where spherical aberration is a hidden mode.

    A volume with ripples along z then explains it in full. Only the prior and the bound object to
    those, so the whole ``cost`` of some data is compared. The sample is held in place by a defocus.
    """
    camera, microscope = model.camera, model.recording.microscope
    views, mode = torch.arange(len(data), device=data.device), primary(len(microscope.axes)) - 1
    phase = next(itertools.islice(microscope.aberration().phases(camera, views), mode, None))
    defocus = camera._transfer(camera._pupil(views), views)[..., 0].view_as(phase)
    weighted = model.weighted(data).abs().square() * defocus
    phase = phase - defocus * ((weighted * phase).sum() / (weighted * defocus).sum())
    less, same, more = (cost(data * cis(-_TRIAL_RAD * side * phase)) for side in (-1, 0, 1))
    step = np.zeros_like(microscope["pupil"])
    # The vertex of the parabola, within twice the trials' reach.
    step[mode] = (less - more) / (max(2 * (less - 2 * same + more), abs(less - more) / 2) or 1.0)
    _log.debug("spherical aberration: a step of %.3f", _TRIAL_RAD * step[mode])
    return _TRIAL_RAD * step


def _imitation(model: LinearModel, effect: Tensor) -> tuple[Tensor, Tensor]:
    """Return the change of the volume that does most of this to the data, and what it leaves."""
    shift, right = _STIFFNESS * model.normal.mean, model.adjoint(effect)
    volume = model.normal.solve(right, shift)
    done = model.predict(volume)
    # The normal operator is not exact, so the true loss sets the length.
    cost = model.energy(done) + shift * float(as_real(volume).square().sum())
    length = float((as_real(right) * as_real(volume)).sum()) / (cost or 1.0)
    return length * volume, effect - length * done


def _gram(model: LinearModel, effects: Iterator[Tensor]) -> np.ndarray:
    rows, pull = [], (_STIFFNESS * model.normal.mean) ** 0.5
    for effect in effects:
        volume, rest = _imitation(model, effect)
        row = torch.cat([as_real(model.weighted(rest)).flatten(), pull * as_real(volume).flatten()])
        stride = len(row) // _MOST_DATA | 1
        rows.append(row[::stride].double() * stride**0.5)
    return (torch.stack(rows) @ torch.stack(rows).T).cpu().numpy()

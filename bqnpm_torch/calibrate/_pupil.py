"""The pupil's aberration, from the part of the data that no volume explains.

A volume absorbs most of an aberration, so fitting the two in turns is slow. But in Rytov's model
each lateral frequency is a small problem of its own: all views sample the volume's spectrum on one
line along z or, if the sample turns, on one circle. That spectrum is eliminated, and Gauss-Newton
steps on what is left.
"""

import cmath
import itertools
import logging
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch._zernike import modes, primary
from bqnpm_torch.calibrate._border import border_level
from bqnpm_torch.calibrate._estimate import CoarseEstimate
from bqnpm_torch.calibrate._noise import typical_power
from bqnpm_torch.calibrate._recording import to_data
from bqnpm_torch.calibrate._scale import support
from bqnpm_torch.instrument._microscope import Microscope
from bqnpm_torch.instrument._parameters import Values
from bqnpm_torch.physics import Camera, Grid
from bqnpm_torch.physics._numerics.tensors import cis

_log = logging.getLogger(__name__)

#: More views or data would cost time, and the model's own error sets the accuracy by then.
MOST_VIEWS = 36
_MOST_DATA, _MOST_STEPS = 20_000, 8
# That error, as a share of each frequency's signal.
_MODEL_ERROR = 0.03
# About how large a primary and a higher mode are in a poor objective, in radians. A frame's shift
# is about a pixel, and an error of the focus about a wavelength.
_PRIMARY_RAD, _HIGHER_RAD = 0.3, 0.02
# Modes count if they explain this share of what is left, and make up so many radians. The model's
# own error imitates less.
_LEAST_GAIN, _LEAST_RAD = 0.015, 0.06


class Sample(NamedTuple):
    """The little that the fit assumes of the sample.

    Attributes:
        reach_m: From the camera's centre: along z or, if it turns, in any direction.
        extinction: Over its contrast.
    """

    reach_m: float
    extinction: float


class _Rows(NamedTuple):
    """Data in deviations of the noise, with a row for each lateral frequency, on the host.

    A row has one side for each mirror image of its frequency, and each side has all views.

    Attributes:
        y: ``(rows, sides × views)``. A side that stands for the opposite frequency is conjugated.
        gains: By which the volume's spectrum is multiplied there.
        places: ``(rows, sides × views, ndim)``: where that spectrum is sampled.
        lateral: ``(rows, sides, image axes)``: the frequencies in the images.
        signs: ``(sides,)``: −1 where conjugated.
    """

    y: Tensor
    gains: Tensor
    places: Tensor
    lateral: Tensor
    signs: Tensor


def find_pupil(estimate: CoarseEstimate, refocus: bool) -> Values:
    """Return :func:`pupil_change` for the frames themselves, each of which may be displaced."""
    taught = estimate.recording.only(np.flatnonzero(estimate.teaches.cpu().numpy()))
    few = taught.only(taught.spread(MOST_VIEWS))
    camera = few.microscope.camera(Grid((1, *few.pixels), few.stack.pixel_size_m))
    views, logs = torch.arange(camera.n_views, device=camera.device), few.logs()[0]
    if not estimate.x.is_complex():  # The fitted gains may then hide an absorption.
        logs -= border_level(logs)["gain"].reshape(-1, *[1] * len(few.pixels))
    data = few.microscope.window(camera, 0.0).unshifted(to_data(camera, logs, views), views)
    places = support(estimate.x, 0).nonzero().cpu().numpy() - (np.array(estimate.x.shape) - 1) / 2
    reach = np.linalg.norm(places[:, : None if few.microscope.rotates else 1], axis=1).max() + 1
    sample = Sample(float(reach) * estimate.grid.voxel_size_m, extinction_of(logs))
    return pupil_change(few.microscope, camera, views, data, sample, True, refocus)


def extinction_of(logs: np.ndarray) -> float:
    """Return the light that frames lack, over their phase."""
    return max(0.0, float(-logs.real.sum() / (np.abs(logs.imag).sum() or math.inf)))


def pupil_change(
    microscope: Microscope,
    camera: Camera,
    views: Tensor,
    data: Tensor,
    sample: Sample,
    shifts: bool = False,
    refocus: bool = False,
) -> Values:
    """Return what adds to the microscope's parameters. It clears a pupil that explains too little.

    Args:
        data: Rytov's, of the camera's ``views``, with the microscope's known errors undone.
        shifts: Whether each frame may be displaced. Those shifts are not returned.
        refocus: Whether the focus may change too.
    """
    contrast = cmath.exp(1j * math.atan(sample.extinction))
    rows, voxel_m = _rows(microscope, camera, views, data / contrast), camera.grid.voxel_size_m
    # Hidden modes take up the model's error here, and show nothing else. They stay as they are.
    hidden = microscope.optics.hidden_modes
    before = np.where(hidden, 0, microscope["pupil"])
    cleared = {"pupil": -before} if before.any() else {}
    if not len(rows.y):
        return cleared
    inverse = _precision(rows, sample.reach_m / voxel_m, sample.extinction, microscope.rotates)
    beams, edge = camera._illumination[views].cpu(), camera.wavenumber * microscope.optics.sine
    waves, signs = rows.lateral[:, :, None] + beams[:, 1:], rows.signs[:, None, None]
    ends = (torch.stack([*modes((k / edge).unbind(-1))], -1) for k in (waves, beams[:, 1:]))
    lags = (camera.wavenumber**2 - waves.square().sum(-1)).clamp(min=0).sqrt() - beams[:, 0]
    higher = np.arange(len(microscope["pupil"])) >= primary(len(microscope.axes))
    sizes = np.where(higher, _HIGHER_RAD, _PRIMARY_RAD)
    defocus = [lags[..., None] * (2 * math.pi / camera.wavenumber)] * refocus
    phases = torch.cat([*defocus, torch.sub(*ends) * torch.from_numpy(sizes)], -1)
    phases = (signs * phases).flatten(1, 2).float()
    slopes = (rows.lateral * signs[..., 0] * (camera.pixel_size_m / voxel_m)).float()
    slopes = slopes if shifts else slopes[..., :0]
    # The known aberration is put back into the data, so that it too has to earn its place.
    known = torch.tensor([*[0.0] * refocus, *before / sizes], device="cpu")
    y = rows.y * cis(phases @ known.float())
    found, cost = _descend(y, inverse, phases, slopes, known)
    wavelength_m = camera.wavelength_m / camera.medium_index
    plain = known[: int(refocus)]
    sharpest, perfect = _descend(y, inverse, phases[..., : len(plain)], slopes, plain)
    if refocus:
        # Strong spherical aberration also fits with the other sign, on the other side of the focus
        # that suits a perfect pupil. So the fit starts again from there, and from the stated focus.
        middle, stated = known.clone(), known.clone()
        middle[0], stated[0] = sharpest[0], -float(microscope["focus"]) / wavelength_m
        others = (_descend(y, inverse, phases, slopes, x) for x in (2 * middle - found, stated))
        found, cost = min((found, cost), *others, key=lambda pair: pair[1])
    focus, pupil = found[: int(refocus)].numpy(), found[int(refocus) :].numpy() * sizes
    pupil[hidden] = 0
    _log.debug("pupil: %s leaves %.0f, and a perfect one %.0f", pupil.round(3), cost, perfect)
    if np.linalg.norm(pupil) < _LEAST_RAD or perfect < (1 + _LEAST_GAIN) * cost + 3 * len(pupil):
        return cleared
    return {"pupil": pupil - before, "focus": focus.sum() * wavelength_m}


def _rows(microscope: Microscope, camera: Camera, views: Tensor, data: Tensor) -> _Rows:
    pupil, n_axes = camera._pupil(views), len(camera.image_shape)
    gains, y = pupil.weight.flatten(1).cpu(), -1j * data.flatten(1).cpu()
    power = y.real**2 + y.imag**2
    seen = [row[inside] for row, inside in zip(power, gains > 0, strict=True)]
    noise = [typical_power(row, 0.25) if len(row) else 0.0 for row in seen]
    # Even exact data are taken to have the noise of single precision.
    scale = (torch.tensor(noise, device="cpu")[:, None] + 1e-10 * power.max() + 1e-30) ** -0.5
    y, gains, places = y * (gains > 0) * scale, gains * scale, camera._transfer(pupil, views).cpu()

    # A side mirrors the frequency about the rotation axis or not, and is conjugated or not.
    mirror = np.array([-1 if axis == microscope.across else 1 for axis in microscope.axes])
    flips = [np.ones(n_axes, int), mirror][: 1 + microscope.rotates]
    sides = list(itertools.product([1, -1], flips))
    index = camera._image_terms(views, 0.0)[0].cpu().numpy()
    signal = (y.abs() ** 2 - 1).numpy()
    rows = _telling(index, signal, (gains > 0).numpy(), camera.image_shape, len(sides))
    harmonics = torch.from_numpy(np.stack([sign * rows * flip for sign, flip in sides], 1))
    column = torch.zeros((), dtype=torch.long, device="cpu")
    inside = torch.ones((), dtype=torch.bool, device="cpu")
    for axis, held in enumerate(pupil.harmonics):
        step = harmonics[..., axis, None] - held[:, 0].round().long().cpu()
        column = column * held.shape[1] + step.clamp(0, held.shape[1] - 1)
        inside = inside & (step >= 0) & (step < held.shape[1])
    at = torch.arange(len(views), device="cpu"), column
    signs = torch.tensor([float(sign) for sign, _ in sides], device="cpu")
    y = torch.where(signs[:, None] > 0, y[at], y[at].conj()) * inside
    lateral = harmonics * (2 * math.pi / torch.tensor(camera._widths, device="cpu"))
    gains, places = (gains[at] * inside).float(), (places[at] * signs[:, None, None]).float()
    y, gains, places = (part.flatten(1, 2) for part in (y.to(torch.complex64), gains, places))
    return _Rows(y, gains, places, lateral, signs)


def _telling(
    index: np.ndarray, signal: np.ndarray, seen: np.ndarray, shape: tuple[int, ...], sides: int
) -> np.ndarray:
    """Return harmonics of the images, spread over those that say most about a phase."""
    count, total = (np.bincount(index[seen], w, math.prod(shape)) for w in (None, signal[seen]))
    mean = (total / count.clip(min=1)).clip(min=0)
    axes = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in shape]
    harmonics = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    # The others are their mirror images.
    own = (harmonics > 0).all(1) if sides > 2 else harmonics @ np.cumprod([1, *shape[:-1]]) > 0
    worth = own * count * np.square(harmonics / shape).sum(1) * mean / (1 + _MODEL_ERROR**2 * mean)
    ladder, rows = np.cumsum(worth), _MOST_DATA // (sides * len(index))
    chosen = np.unique(ladder.searchsorted(ladder[-1] * (np.arange(rows) + 0.5) / rows))
    return harmonics[chosen[worth[chosen] > 0]]


def _precision(rows: _Rows, reach: float, extinction: float, round_: bool) -> Tensor:
    """Return each row's inverse covariance, for a sample that is random in a ball or a slab."""
    y, gains, places = rows[:3]
    power = (y.real**2 + y.imag**2 - (gains > 0).float()).sum(1, keepdim=True).clamp(min=0)
    sizes = gains * (power / gains.square().sum(1, keepdim=True).clamp(min=1e-30)).sqrt()
    if round_:
        apart = torch.cdist(places.double(), places.double()).mul_(reach).clamp_(min=1e-3)
        alike = (3 * (apart.sin() / apart - apart.cos()) / apart.square()).float()
    else:
        alike = torch.sinc((places[:, :, None, 0] - places[:, None, :, 0]) * (reach / math.pi))
    # Only a real sample's spectrum mirrors itself.
    half = y.shape[1] // 2
    for block in alike[:, :half, half:], alike[:, half:, :half]:
        block *= 1 / (1 + extinction**2)
    covariance = alike.mul_(sizes[:, :, None] * sizes[:, None])
    covariance.diagonal(dim1=1, dim2=2).add_(1 + (_MODEL_ERROR * sizes) ** 2)
    return torch.linalg.inv(covariance)


def _descend(
    y: Tensor, inverse: Tensor, phases: Tensor, slopes: Tensor, start: Tensor
) -> tuple[Tensor, float]:
    """Return the amounts of the ``phases`` that fit best, and the sum of squares that is left.

    Each view also has its own amounts of the ``slopes``, which are ``(rows, sides, axes)``. Every
    amount is expected to be about one in size.
    """
    (sides, n_axes), n_modes = slopes.shape[1:], phases.shape[-1]
    count = y.shape[1] // sides
    amounts, cost = torch.cat([start, start.new_zeros(n_axes * count)]), math.inf
    for step in itertools.count():
        common, own = amounts.float().split([n_modes, n_axes * count])
        turned = phases @ common + (slopes @ own.view(n_axes, count)).flatten(1)
        now = torch.view_as_real(y * cis(-turned))
        left = inverse @ now
        last, cost = cost, float((now * left).sum())
        if step == _MOST_STEPS or abs(last - cost) < 1e-3 * cost:
            break
        smooth = now - left  # Noise in the derivatives would shorten the steps.
        pull = smooth[..., 0] * left[..., 1] - smooth[..., 1] * left[..., 0]
        bend = (smooth @ smooth.mT).mul_(inverse)
        bent = bend @ phases
        mixed = torch.einsum("rsa,rsvm->avm", slopes, bent.unflatten(1, (sides, count)))
        mixed, both = mixed.flatten(0, 1), slopes[:, :, None, :, None] * slopes[:, None, :, None]
        pairs = torch.einsum("rstab,rsvtw->avbw", both, bend.view(-1, sides, count, sides, count))
        top = torch.cat([phases.flatten(0, 1).T @ bent.flatten(0, 1), mixed.T], 1)
        bottom = torch.cat([mixed, pairs.reshape(len(mixed), len(mixed))], 1)
        gram = torch.cat([top, bottom]).double()
        each = torch.einsum("rsa,rsv->av", slopes, pull.view(-1, sides, count)).flatten()
        right = torch.cat([pull.flatten() @ phases.flatten(0, 1), each]).double()
        gram.diagonal().add_(0.5)
        amounts = amounts + torch.linalg.solve(gram, right - amounts / 2)
    return amounts[:n_modes], cost

"""The linear model of a recording on one level, and the volume that fits it."""

import copy
import functools
import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._noise import excess, typical_power
from bqnpm_torch.calibrate._recording import Recording, to_data
from bqnpm_torch.losses._loss import as_loss
from bqnpm_torch.physics import Rytov
from bqnpm_torch.physics._circulant_normal import CirculantNormal
from bqnpm_torch.physics._numerics.tensors import accumulate, concatenate, per_view
from bqnpm_torch.physics._scanned_normal import ScannedNormal
from bqnpm_torch.prox import Box, TotalVariation
from bqnpm_torch.prox._splitting import split_steps
from bqnpm_torch.prox._tensors import as_real
from bqnpm_torch.prox._warm_prox import WarmProx
from bqnpm_torch.recon._level import Level, multislice

_DUAL_STEPS = 2
_PIXELS_AT_ONCE = 1 << 20
# Where a wave is fainter than this, its phase says little of the sample.
_FAINT = 0.5
# This share of the data's frequencies is taken to hold only noise.
_WEAKEST = 0.25


class Residual(NamedTuple):
    """What the multi-slice model leaves of the measured fields, at the volume ``x``.

    Attributes:
        change: The same, as a change in Rytov's data.
        noise: The deviation per pixel of white noise that is as strong inside the pupil.
        misfit: Its norm inside the pupil, as a share of the data.
        excess: The part of that which is not spread evenly over the pupil, as noise is.
        energy: Twice the loss of an empty volume.
    """

    x: Tensor
    change: Tensor
    noise: float
    misfit: float
    excess: float
    energy: float


class LinearModel:
    """Rytov's model ``A`` of a recording on one level, with its adjoint and its normal operator.

    Its loss is the mean over the views of ``½ precision · ‖A x − y‖²``, summed over the pixels.
    """

    def __init__(self, recording: Recording, level: Level, precision: np.ndarray, absorbs: bool):
        self.level, self.absorbs, self._stated = level, absorbs, recording
        self.recording = recording = recording.seen_from(level.centre_m)
        self.camera = camera = recording.microscope.camera(level.grid, level.period)
        self._window = recording.microscope.window(camera, recording.microscope.focus_m)
        self._wide = camera
        if recording.microscope.optics.at_edge:
            self._wide = recording.microscope.camera(level.grid, level.period, wide=True)
        self._precision = torch.tensor(precision, dtype=camera.dtype, device=camera.device)
        self._area = math.prod(camera.image_shape)
        self._views = torch.arange(camera.n_views, device=camera.device)
        self._batches = self._views.split(max(1, _PIXELS_AT_ONCE // self._area))
        self._weights = self._precision * (self._area / int(np.count_nonzero(precision)))

    @functools.cached_property
    def normal(self) -> ScannedNormal | CirculantNormal:
        """The loss's Hessian ``H``, as if the volume repeated and the frame were as wide."""
        kind = CirculantNormal if self.recording.microscope.rotates else ScannedNormal
        return kind(self.camera, self._weights, self.absorbs)

    def without(self, places: np.ndarray) -> Self:
        """Return the model of a loss in which some views have no weight."""
        precision = self._precision.cpu().numpy().copy()
        precision[places] = 0
        return type(self)(self._stated, self.level, precision, self.absorbs)

    def behind(self, pupil: np.ndarray) -> Self:
        """Return the model behind a pupil with these coefficients, whose Hessian is the same."""
        other = copy.copy(self)
        other._stated, other.recording = self._stated.behind(pupil), self.recording.behind(pupil)
        other._window = other.recording.microscope.window(self.camera, self._window.focus_m)
        return other

    def predict(self, x: Tensor) -> Tensor:
        return Rytov(self.camera)(x)

    def adjoint(self, data: Tensor) -> Tensor:
        """Return ``Σ_l w_l A_lᴴ y_l``: minus the loss's gradient at an empty volume."""
        camera, size = self.camera, Rytov(self.camera).batch_size
        data = data.conj() * per_view(self._weights, data)
        batches = zip(data.split(size), self._views.split(size), strict=True)
        volumes = (camera.scatter_once_transposed(*batch, not self.absorbs) for batch in batches)
        return accumulate(volumes).conj_physical().contiguous()

    def energy(self, data: Tensor) -> float:
        """Return ``Σ_l w_l ‖y_l‖²``: twice the loss of an empty volume."""
        return float(_power(data).flatten(1).sum(1) @ self._weights)

    def weighted(self, data: Tensor) -> Tensor:
        """Return the data, scaled so that their squared norm is their :meth:`energy`."""
        return data * per_view(self._weights.sqrt(), data)

    def logs(self) -> Tensor:
        """Return Rytov's data ``y``, which are taken to fade out beyond the frame."""

        def of(views: Tensor) -> Tensor:
            logs, plane_m = self.recording.only(views.cpu().numpy()).logs()
            return self._window.unshifted(to_data(self.camera, logs, views, plane_m), views)

        return concatenate(map(of, self._batches), len(self._views))

    def adopted(self, other: Self, data: Tensor) -> Tensor:
        """Return the data of another level with the same period, as this one sees them."""
        distance_m = other.level.centre_m - self.level.centre_m

        def of(views: Tensor) -> Tensor:
            images = other.camera.to_pixels(data[views], views)
            return self.camera.from_pixels(images, views, distance_m)

        return concatenate(map(of, self._batches), len(self._views))

    def framed(self, data: Tensor, views: Tensor) -> Tensor:
        """Return the images of some views' data, at their valid pixels."""
        images, valid = self._window(data, views), self.recording.only(views.cpu().numpy()).valid
        return images if valid is None else images * torch.as_tensor(valid, device=data.device)

    def residual(self, x: Tensor) -> Residual:
        recording, camera, window = self.recording, self.camera, self._window
        model, parts, energy = recording.share(multislice(self._wide, self.level)), [], 0.0
        seen = recording.microscope.window(self._wide, window.focus_m)
        loss = as_loss(recording.microscope.optics.detector.loss)
        for views in self._batches:
            some, data = recording.only(views.cpu().numpy()), model(x, views)
            measured = torch.as_tensor(some.fields() - 1).to(data)
            left = -loss.residual(seen(data, views), measured)
            if some.valid is not None:
                valid = torch.as_tensor(some.valid, device=left.device)
                left, measured = left * valid, measured * valid
            energy += float(_power(measured).flatten(1).sum(1) @ self._precision[views])
            left = window.adjoint(left, views)
            # Rytov's data are the logarithm of the wave in the level's central plane.
            wave = 1 + self._wide.to_pixels(data, views)
            wave = wave.conj() * _power(wave).clamp_(min=_FAINT**2).reciprocal_()
            change = camera.from_pixels(camera.to_pixels(left, views).mul_(wave), views)
            parts.append((self._in_pupil(left, views), change))
        powers, change = map(torch.cat, zip(*parts, strict=True))
        scale = math.sqrt(self._area * len(powers) / energy)
        misfit, even = (
            scale * math.sqrt(p) for p in (float(powers.mean()), typical_power(powers, 0.5))
        )
        noise = self._deviation(float(powers.mean()))
        return Residual(x, change, noise, misfit, excess(misfit, even), energy / len(self._views))

    def extinction(self, left: Residual) -> float:
        """Return the light that the frames lack, over the phase that the volume gives."""
        sums = [
            sum(complex(self.framed(data[views], views).sum()) for views in self._batches)
            for data in (left.change, self.predict(left.x))
        ]
        return -sums[0].real / (abs(sums[1].imag) or math.inf)

    def inner_voxels(self, x: Tensor) -> list[int] | None:
        """Return the width of the part of ``x`` that a fit is judged by, or ``None`` for all."""
        return None

    def noise(self, data: Tensor) -> float:
        """Return a first estimate of :attr:`Residual.noise`, from the weakest frequencies."""
        return self._deviation(typical_power(self._in_pupil(data, self._views), _WEAKEST))

    def weight(self, noise: float) -> float:
        """Return the weight of a total variation that pulls on a voxel as hard as noise does.

        A difference counts over the length that the objective resolves, whatever the voxels.
        """
        camera, grid = self.camera, self.level.grid
        spread = noise * math.sqrt(self.normal.mean / 2 / int(self._precision.count_nonzero()))
        return spread * (math.pi / 2 / camera._radius) / grid.aspect

    def _in_pupil(self, data: Tensor, views: Tensor) -> Tensor:
        power = _power(data) * per_view(self._precision[views], data)
        return power[self.camera._pupil(views).weight > 0]

    def _deviation(self, power: float) -> float:
        # Noise in the phase alone pulls as hard as twice as much complex noise does.
        parts = 2 if self.recording.stack.phase_only else 1
        return self._area * math.sqrt(parts * power / math.prod(self.recording.pixels))


class LinearFit:
    """Minimises ``½⟨x, Hx⟩ − ⟨right, x⟩ + weight · TV(x)`` above a bound, a few steps at a time."""

    def __init__(self, model: LinearModel, lowest_index: float, x: Tensor | None = None) -> None:
        camera = model.camera
        if x is None:
            dtype = camera.dtype.to_complex() if model.absorbs else camera.dtype
            x = torch.zeros(camera.grid.shape, dtype=dtype, device=camera.device)
        self.normal, self.level, self.x = model.normal, model.level, x
        self.lowest = float(camera.potential(torch.tensor(lowest_index, dtype=torch.float64)))
        self._box = Box(complex(self.lowest) if x.is_complex() else self.lowest, None)
        self._pull = torch.zeros_like(x)
        self._dual: Tensor | None = None

    def run(self, right: Tensor, weight: float, steps: int) -> Tensor:
        if self.lowest == 0 or not isinstance(self.normal, ScannedNormal):
            return self._steps(right, weight, steps)
        for _ in range(math.ceil(steps / 2)):
            self.x = levelled(self._steps(right, weight, 2))
        return self.x

    def _steps(self, right: Tensor, weight: float, steps: int) -> Tensor:
        x, shift = self.x, self.normal.mean
        prox = WarmProx(x.shape, x.is_complex(), x.real)
        prox.aim(shift, variation(self.level, weight), self._box, self._dual)

        def volume(flat: Tensor) -> Tensor:
            return (
                torch.view_as_complex(flat.view(*x.shape, 2)) if x.is_complex() else flat.view_as(x)
            )

        def solve(flat: Tensor) -> Tensor:
            return _flat(self.normal.solve(volume(flat), shift))

        start = _flat(x), _flat(self._pull)
        ends = split_steps(solve, shift, _flat(right), prox, *start, steps, _DUAL_STEPS)
        self.x, self._pull = map(volume, ends)
        self._dual = prox.dual.clone() if prox.has_prior else None
        return self.x

    def slices(self, start: int, stop: int) -> Self:
        """Return this fit, held to some of its slices."""
        assert isinstance(self.normal, ScannedNormal)
        other = copy.copy(self)
        other.normal, other.level = (
            self.normal.thinner(stop - start),
            self.level.slices(start, stop),
        )
        other.x, other._pull = self.x[start:stop], self._pull[start:stop]
        if self._dual is not None:
            other._dual = self._dual[:, start:stop].clone()
            other._dual[0, -1] = 0
        return other


def variation(level: Level, weight: float) -> TotalVariation:
    """Return the total variation whose ``weight`` means on thick slices what it does on cubes."""
    return TotalVariation(weight, spacing=level.spacing)


def typical(x: Tensor) -> float:
    """Return the contrast of a uniform sample with the same ``‖x‖₁`` and ``‖x‖₂``."""
    size = x.abs()
    return float(size.square().sum()) / (float(size.sum()) or 1.0)


def levelled(x: Tensor) -> Tensor:
    """Give the slices the offsets that make the variation along z least.

    A scanned beam sees only the sum of those offsets. Unless a bound at the medium's index holds
    them, only the prior does, and its prox would take thousands of steps to move a whole slice.
    """
    rises = x.real.flatten(1).diff(dim=0).median(1).values
    offsets = torch.cat([rises.new_zeros(1), rises.cumsum(0)])
    return x - (offsets - offsets.mean()).view(-1, *[1] * (x.ndim - 1))


def _power(values: Tensor) -> Tensor:
    return values.real.square().addcmul_(values.imag, values.imag)


def _flat(volume: Tensor) -> Tensor:
    return as_real(volume).reshape(-1)

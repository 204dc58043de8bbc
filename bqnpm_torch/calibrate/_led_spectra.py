"""What the images' spectra tell without a volume: the sample's depth, and the pupil's phase.

For a weak sample, each lateral frequency of the images depends only on the same frequency of the
slices. A few of them make a small linear model.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch._zernike import modes
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.physics import Camera
from bqnpm_torch.physics._numerics.tensors import cis, outer, per_view

_FREQUENCIES = 1024
# A plane holds a part of the sample if the views agree on it by so many deviations of chance, and
# by this share of the best plane's agreement.
_DEVIATIONS, _FAINTEST = 5.0, 0.2
# A volume is taken to follow those changes of the images that have this share of the usual gain.
_RIDGE = 0.03
# The pupil is changed only if that removes this share of what no volume could.
_WORTHWHILE = 0.02


class Spectra:
    """Some frequencies of a recording's images, from ``lowest`` times the pupil's radius."""

    def __init__(self, recording: Recording, lowest: float) -> None:
        self._microscope, optics = recording.microscope, recording.microscope.optics
        self._wavelength_m = optics.wavelength_m / optics.medium_index
        axes = (np.fft.fftfreq(n, optics.pixel_size_m / self._wavelength_m) for n in optics.pixels)
        sines = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(optics.pixels))
        radii = np.linalg.norm(sines, axis=1) / optics.sine
        places = np.flatnonzero((lowest < radii) & (radii < 1.5))
        self._places = np.random.default_rng(0).permutation(places)[:_FREQUENCIES]
        self._sines = sines[self._places]
        self._taper = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in optics.pixels))) ** 0.5

    def of(self, images: Tensor, valid: np.ndarray | None) -> np.ndarray:
        """Return the spectra of real images, as ``(frequencies, images)``."""
        images = images * torch.as_tensor(self._taper * (1 if valid is None else valid)).to(images)
        spectra = torch.fft.fftn(images, dim=tuple(range(1, images.ndim))).flatten(1)
        return spectra[:, torch.as_tensor(self._places, device=images.device)].T.cpu().numpy()

    def order(self, sign: int, z_m: np.ndarray) -> np.ndarray:
        """Return what planes give a diffraction order, as ``(frequencies, views, planes)``."""
        microscope, beams = self._microscope, self._microscope.beams
        waves, sine = beams + sign * self._sines[:, None], microscope.optics.sine
        square = np.square(waves).sum(-1)
        lag = np.sqrt(1 - square.clip(max=1)) - np.sqrt(1 - np.square(beams).sum(1))
        phase = 2 * np.pi * lag[..., None] * (microscope.focus_m - z_m) / self._wavelength_m
        if microscope["pupil"].any():
            both = (modes(list(np.moveaxis(places, -1, 0) / sine)) for places in (waves, beams))
            terms = zip(microscope["pupil"], *both, strict=True)
            phase += np.sum([c * (wave - beam) for c, wave, beam in terms], 0)[..., None]
        factors = cis(torch.tensor(sign * phase, dtype=torch.float32, device="cpu")).numpy()
        return (square < sine**2)[..., None] * factors


def farthest_m(recording: Recording, z_m: np.ndarray) -> float:
    """Return the largest ``|z|`` of those planes in which the refocused views agree."""
    spectra = Spectra(recording, 0.5)
    images = torch.from_numpy(recording.fields().real - 1)
    phases = np.exp(1j * np.angle(spectra.of(images, recording.valid)))[:, None].conj()
    counts = np.abs(spectra.order(1, z_m[:1])).sum(1)
    sums = (phases @ spectra.order(1, some) for some in np.array_split(z_m, len(z_m) // 16 + 1))
    agreement = np.concatenate([(np.abs(s[:, 0]) ** 2 - counts).sum(0) for s in sums])
    chance = math.sqrt(max(1, (counts * (counts - 1)).sum()))
    held = agreement > max(_DEVIATIONS * chance, _FAINTEST * agreement.max())
    return float(np.abs(z_m[held]).max(initial=0))


def pupil_step(
    recording: Recording, camera: Camera, waves: Tensor, x: Tensor
) -> tuple[np.ndarray, Tensor]:
    """Return a Gauss-Newton step in the pupil's modes, less what a change of ``x`` would explain.

    An aberration has also displaced the volume. That is fitted with it, or the higher modes would
    stand in for defocus and tilt. So the volume is returned too, moved back.

    Args:
        waves: The camera's data of ``x`` in all views of the recording.
    """
    microscope, spectra = recording.microscope, Spectra(recording, 0.1)
    window = microscope.window(camera, microscope.focus_m)
    views = torch.arange(len(waves), device=x.device)
    field = 1 + window(waves, views)
    left = torch.as_tensor(recording.fields().real).to(field.real) - field.abs()
    left -= per_view(left.flatten(1).mean(1), left)
    turn = field.sgn().conj()
    moves = (-q.view_as(waves) for q in camera._transfer(camera._pupil(views), views).unbind(-1))
    phases = itertools.chain(moves, microscope.aberration().phases(camera, views))
    changes = (window(1j * phase * waves, views) for phase in phases)
    images = itertools.chain([left], ((change * turn).real for change in changes))
    effects = np.stack([spectra.of(some, recording.valid) for some in images], -1).astype(complex)

    z_m = (np.arange(len(x)) - (len(x) - 1) / 2) * camera.grid.spacing_m[0]
    sizes = x.diff().abs().square().flatten(1).mean(1).sqrt().cpu().numpy()
    plus, minus = (spectra.order(sign, z_m) * sizes for sign in (1, -1))
    volume = np.concatenate([plus - minus, plus + minus], -1) if x.is_complex() else plus - minus
    gram = (volume @ volume.conj().transpose(0, 2, 1)).astype(complex)
    gram += _RIDGE * (np.square(sizes).sum() or 1.0) * np.eye(len(views))
    each = (effects.conj().transpose(0, 2, 1) @ np.linalg.solve(gram, effects)).real
    # Some frequencies are far noisier than others.
    products = np.tensordot(1 / (each[:, 0, 0] + np.median(each[:, 0, 0]) + 1e-30), each, 1)
    slopes, normal, n = products[0, 1:], products[1:, 1:], x.ndim
    step = np.linalg.lstsq(normal, slopes, rcond=1e-5)[0]
    gain = step @ slopes - np.linalg.lstsq(normal[:n, :n], slopes[:n], rcond=1e-5)[0] @ slopes[:n]
    if not gain > _WORTHWHILE * products[0, 0]:
        return np.zeros(len(step) - n), x
    return step[n:], _moved(x, step[:n] / [camera.grid.aspect, *[1] * (n - 1)])


def _moved(x: Tensor, voxels: np.ndarray) -> Tensor:
    axes = zip(x.shape, voxels.tolist(), strict=True)
    like = x.real
    turns = [torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) * by for n, by in axes]
    moved = torch.fft.ifftn(torch.fft.fftn(x) * outer([cis(-2 * math.pi * t) for t in turns]))
    return moved if x.is_complex() else moved.real.contiguous()

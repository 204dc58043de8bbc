"""Cutting the field out of an off-axis hologram.

A hologram ``|u + r|²`` holds the field ``u`` in a sideband: a disc of radius NA/λ about the
frequency of the reference beam ``r``. Without a sample, that disc holds one peak, the carrier,
whose offset from the disc's centre is the illumination's transverse frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from bqnpm_torch.data._pixels import border
from bqnpm_torch.data._readers import fringes
from bqnpm_torch.data._readers.frames import Frame

_FILLING_STEPS, _DAMPING = 40, 3e-3
# Where more of the pixels are clipped, too little of each fringe is left to fill them in.
_MOST_CLIPPED = 0.6
_NEAR_PX, _MARGIN_PX = 7, 32
# The field at an edge is its mean over so many of the lengths that the objective resolves.
_EDGE_RESOLUTIONS = 0.5


@dataclass(frozen=True)
class Sideband:
    """One of a hologram's two, in cycles per pixel.

    Attributes:
        axis: Its centre, which is the carrier of normal incidence.
        pupil: Its radius.
        flat: The factor that takes the reference's curvature out of it.
    """

    axis: np.ndarray
    pupil: float
    flat: np.ndarray | float

    def field(self, frame: Frame, carrier: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Return a view's field over its background's, given the carrier of each."""
        pair = frame["hologram"], frame["background"]
        offset = self.axis - background
        field = self._cut(pair[0], carrier, offset) / self._cut(pair[1], background, offset)
        field = (field / _typical(field[border(field.shape)])).astype(np.complex64)
        period = 1 / np.linalg.norm(fringes.wrapped(self.axis))
        for image in [image for image in pair if not np.isfinite(image).all()]:
            clipped = np.isposinf(image)
            lost = ndimage.gaussian_filter(clipped.astype(np.float32), period) > _MOST_CLIPPED
            field[lost | ~(np.isfinite(image) | clipped)] = np.nan
        return field

    def _cut(self, image: np.ndarray, carrier: np.ndarray, centre: np.ndarray) -> np.ndarray:
        # Shifting the carrier to zero before the transform, not by whole bins after it, keeps the
        # brightest wave periodic, so that the pupil's edge does not make it ring.
        shift = fringes.wave(image.shape, carrier) * self.flat
        clipped, image = np.isposinf(image), fringes.filled(image).astype(np.float32)
        if box := _about_clusters(clipped):
            image[box] = self._unclipped(image[box], clipped[box], shift[box], centre)
        inside = fringes.distance(image.shape, centre) <= self.pupil
        shifted, twin = (image - image.mean()) * shift, shift**2
        field = np.zeros_like(shifted)
        # The twin is cut off at the image's edges, so it leaks along the axes of the spectrum and
        # into the pupil. It is the field's conjugate: each pass removes the last one's estimate.
        for _ in range(3):
            rest = shifted - field.conj() * twin
            slopes = _slopes(rest, _EDGE_RESOLUTIONS / (2 * self.pupil))
            field = fft.ifft2(fft.fft2(rest - slopes) * inside) + slopes
        return field

    def _unclipped(
        self, image: np.ndarray, clipped: np.ndarray, shift: np.ndarray, centre: np.ndarray
    ) -> np.ndarray:
        """Fit a zero order and two sidebands to the other pixels, and fill the clipped ones in."""
        # The sample's own intensity is weak beyond the pupil, and may not take the fringes' place.
        radius = min(2 * self.pupil, np.linalg.norm(fringes.wrapped(self.axis)) - self.pupil)
        inside = fringes.distance(image.shape, centre) <= self.pupil
        zero_order = fringes.distance(image.shape, np.zeros(2)) <= radius

        def modelled(values: np.ndarray) -> np.ndarray:
            values = values.reshape(image.shape)
            sideband = fft.ifft2(fft.fft2(values * shift) * inside) * shift.conj()
            return (fft.ifft2(fft.fft2(values) * zero_order) + 2 * sideband).real.ravel()

        # The least-squares fit, in its dual form: a weight for each pixel that is known.
        known, level = ~clipped.ravel(), image.mean()
        system = LinearOperator(
            (image.size,) * 2,
            lambda w: known * (modelled(known * w) + _DAMPING * w),
            dtype=image.dtype,
        )
        weights, _ = cg(system, known * (image.ravel() - level), maxiter=_FILLING_STEPS, rtol=1e-4)
        return np.where(
            clipped, np.maximum(image, level + modelled(weights).reshape(image.shape)), image
        )


def _slopes(field: np.ndarray, sigma: float) -> np.ndarray:
    """Return the ramps without which a field's opposite edges agree, over about ``sigma`` pixels.

    A Fourier transform joins those edges, and the pupil would spread their step over both.
    """
    slopes = np.zeros_like(field)
    for values, found in (field, slopes), (field.T, slopes.T):
        depth = min(len(values) // 2, round(3 * sigma) + 1)
        weights = np.exp(-0.5 * (np.arange(depth, dtype=np.float32) / sigma) ** 2)
        step = (values[::-1][:depth] - found[::-1][:depth]) - (values[:depth] - found[:depth])
        step = ndimage.gaussian_filter1d(weights @ step / weights.sum(), sigma)
        found += np.linspace(-0.5, 0.5, len(values), dtype=np.float32)[:, None] * step
    return slopes


def _about_clusters(clipped: np.ndarray) -> tuple[slice, ...]:
    """Return the region that is worth filling in. A lone pixel is hot, or barely clipped."""
    if not clipped.any() or clipped.all():
        return ()
    counts = ndimage.uniform_filter(clipped * np.float32(_NEAR_PX**2), _NEAR_PX, mode="constant")
    if not (places := np.argwhere(clipped & (counts > 1.5))).size:
        return ()
    ends = zip(places.min(axis=0) - _MARGIN_PX, places.max(axis=0) + _MARGIN_PX, strict=True)
    return tuple(slice(max(0, low), high) for low, high in ends)


def _typical(values: np.ndarray) -> complex:
    """The gain and phase by which the interferometer drifted between two exposures."""
    mean = np.exp(1j * np.angle(values.mean()))
    return np.median(np.abs(values)) * mean * np.exp(1j * np.median(np.angle(values / mean)))

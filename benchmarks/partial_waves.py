"""Exact scattering by a cylinder (2D, TM) or a scalar sphere (3D), as a partial-wave series.

The reference for the tests and benchmarks of the models, with which it shares no code.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Ball:
    """A homogeneous disc or sphere. Lengths share one unit; points are ``(..., ndim)``.

    Attributes:
        wavenumber: ``k`` in the medium.
        relative_index: The ball's index over the medium's; complex if it absorbs.
    """

    centre: tuple[float, ...]
    radius: float
    wavenumber: float
    relative_index: complex

    def potential(self, shape: tuple[int, ...], voxel_size: float) -> np.ndarray:
        """Return the mean of ``(k·dx)² (m² − 1)`` over each voxel of a centred grid."""
        offsets = (voxel_centres(shape, voxel_size) - self.centre) / voxel_size
        radius = self.radius / voxel_size
        distance = np.linalg.norm(offsets, axis=-1)
        filled, edge = (distance < radius).astype(float), np.abs(distance - radius) < 1
        steps = (np.arange(6) + 0.5) / 6 - 0.5
        filled[edge] = np.mean(
            [
                np.clip(0.5 + 6 * (radius - np.linalg.norm(offsets[edge] + step, axis=-1)), 0, 1)
                for step in itertools.product(steps, repeat=len(shape))
            ],
            axis=0,
        )
        return filled * (self.wavenumber * voxel_size) ** 2 * (self.relative_index**2 - 1)

    def scattered_plane_wave(self, direction: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return ``u − u_in`` for ``u_in = exp(ik direction·r)``."""
        at_centre = np.exp(1j * self.wavenumber * np.dot(direction, self.centre))
        return self._series(at_centre * 1j**self._orders, direction, points)

    def scattered_point_source(self, source: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return ``u − u_in`` for ``u_in = (i/4) H₀⁽¹⁾(kr)`` or ``exp(ikr) / 4πr``."""
        offset = source - self.centre
        distance = np.linalg.norm(offset)
        strength = 0.25j if len(self.centre) == 2 else 0.25j * self.wavenumber / np.pi
        incident = strength * self._outgoing(self._orders, self.wavenumber * distance)
        return self._series(incident, offset / distance, points)

    @property
    def _orders(self) -> np.ndarray:
        size = self.wavenumber * self.radius * max(1, abs(self.relative_index))
        return np.arange(int(size + 4 * size ** (1 / 3) + 6))

    def _series(self, incident: np.ndarray, axis: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Sum the response to regular waves of amplitudes ``incident`` around ``axis``."""
        m, size, n = self.relative_index, self.wavenumber * self.radius, self._orders
        j, dj = self._regular(n, size), self._regular(n, size, slope=True)
        h, dh = self._outgoing(n, size), self._outgoing(n, size, slope=True)
        inner, d_inner = self._regular(n, m * size), m * self._regular(n, m * size, slope=True)
        # The field and its radial derivative are continuous at the surface.
        reflected = (d_inner * j - inner * dj) / (inner * dh - d_inner * h)
        transmitted = (j * dh - dj * h) / (inner * dh - d_inner * h)

        offsets = points - self.centre
        distance = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-12 * self.radius)
        cosine = np.clip(offsets @ axis / distance, -1, 1)
        # Points of a grid share few distances, and Bessel functions are slow.
        kr, where = np.unique((self.wavenumber * distance).round(9), return_inverse=True)
        inside, outside = kr[kr < size], kr[kr >= size]
        field = np.zeros(distance.shape, complex)
        for order in n:
            within = transmitted[order] * self._regular(order, m * inside)
            within = within - self._regular(order, inside)
            radial = np.concatenate([within, reflected[order] * self._outgoing(order, outside)])
            if len(self.centre) == 2:
                angular = (2 if order else 1) * special.eval_chebyt(order, cosine)
            else:
                angular = (2 * order + 1) * special.eval_legendre(order, cosine)
            field += incident[order] * radial[where.reshape(field.shape)] * angular
        return field

    def _regular(self, n: np.ndarray, z: np.ndarray | complex, slope: bool = False) -> np.ndarray:
        if len(self.centre) == 3:
            return special.spherical_jn(n, z, slope)
        return special.jvp(n, z) if slope else special.jv(n, z)

    def _outgoing(self, n: np.ndarray, z: np.ndarray | complex, slope: bool = False) -> np.ndarray:
        if len(self.centre) == 3:
            return special.spherical_jn(n, z, slope) + 1j * special.spherical_yn(n, z, slope)
        return special.h1vp(n, z) if slope else special.hankel1(n, z)


def voxel_centres(shape: tuple[int, ...], voxel_size: float) -> np.ndarray:
    """Return the ``(*shape, ndim)`` positions of a grid centred on the origin."""
    axes = [(np.arange(n) - (n - 1) / 2) * voxel_size for n in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

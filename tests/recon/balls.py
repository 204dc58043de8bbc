"""Images of an off-centre cylinder or sphere, from the partial-wave series."""

from dataclasses import dataclass

import numpy as np

from benchmarks.partial_waves import Ball, voxel_centres
from bqnpm_torch.data import FieldStack
from bqnpm_torch.recon import reconstruct

WAVELENGTH_M, MEDIUM = 500e-9, 1.333
UNIT_M = WAVELENGTH_M / MEDIUM
K = 2 * np.pi / UNIT_M


@dataclass(frozen=True)
class Scene:
    """Lengths are in wavelengths in the medium."""

    ndim: int = 2
    scanned: bool = False
    pixels: int = 40
    pixel: float = 0.2
    radius: float = 1.8
    contrast: float = 0.04
    focus: float = 2.5
    n_views: int = 12
    tilt_rad: float = 0.0
    noise: float = 0.0

    @property
    def centre(self):
        return np.array([0.3, -0.2, 0.2][-self.ndim :]) * self.radius * UNIT_M

    def ball(self, centre):
        return Ball(tuple(centre), self.radius * UNIT_M, K, 1 + self.contrast / MEDIUM)

    def keys(self):
        """Return what the documented NPZ file holds."""
        pixel_m = self.pixel * UNIT_M
        points = voxel_centres((1, *[self.pixels] * (self.ndim - 1)), pixel_m)[0]
        points[..., 0] = self.focus * UNIT_M
        if self.scanned:
            keys = {"illumination": self._illumination()}
            views = [(self.centre, direction) for direction in keys["illumination"]]
        else:
            even = np.linspace(0, 2 * np.pi, self.n_views, endpoint=False)
            keys = {"rotation_rad": even + 0.2 * np.sin(2 * even + 1), "tilt_rad": self.tilt_rad}
            views = [(self._turned(angle), np.eye(self.ndim)[0]) for angle in keys["rotation_rad"]]
        scattered = np.array(
            [
                self.ball(centre).scattered_plane_wave(d, points) * np.exp(-1j * K * points @ d)
                for centre, d in views
            ]
        )
        noise = np.random.default_rng(0).normal(size=(*scattered.shape, 2)) @ [1, 1j]
        noise *= self.noise * np.linalg.norm(scattered) / np.linalg.norm(noise)
        return keys | {
            "field": 1 + scattered + noise,
            "wavelength_m": WAVELENGTH_M,
            "pixel_size_m": pixel_m,
            "medium_index": MEDIUM,
            "focus_m": self.focus * UNIT_M,
        }

    def stack(self, **changes):
        return FieldStack(**self.keys() | changes)

    def truth(self, shape, voxel_size_m):
        potential = self.ball(self.centre).potential(shape, voxel_size_m)
        return MEDIUM * np.sqrt(1 + potential / (K * voxel_size_m) ** 2)

    def error(self, result):
        truth = self.truth(result.refractive_index.shape, result.voxel_size_m)
        return np.linalg.norm(result.refractive_index - truth) / np.linalg.norm(truth - MEDIUM)

    def inner_contrast(self, result):
        """Return the mean contrast well inside the ball, over the true one."""
        points = voxel_centres(result.refractive_index.shape, result.voxel_size_m)
        inside = np.linalg.norm(points - self.centre, axis=-1) < 0.6 * self.radius * UNIT_M
        return (result.refractive_index[inside].mean() - MEDIUM) / self.contrast

    def _illumination(self):
        if self.ndim == 2:
            polar = np.linspace(-0.8, 0.8, self.n_views)
            return np.stack([np.cos(polar), np.sin(polar)], 1)
        azimuth = np.linspace(0, 2 * np.pi, self.n_views, endpoint=False)
        return np.stack([0.8 + 0 * azimuth, 0.6 * np.sin(azimuth), 0.6 * np.cos(azimuth)], 1)

    def _turned(self, angle):
        """Return the centre in the camera's frame."""
        z, x = self.centre[0], self.centre[-1]
        z, x = z * np.cos(angle) - x * np.sin(angle), z * np.sin(angle) + x * np.cos(angle)
        if self.ndim == 2:
            return np.array([z, x])
        y, cos, sin = self.centre[1], np.cos(self.tilt_rad), np.sin(self.tilt_rad)
        return np.array([z * cos + y * sin, y * cos - z * sin, x])


def quick(data, **options):
    """Reconstruct with the defaults, but stop early."""
    return reconstruct(data, **{"max_passes": 8, "progress": False, "monitor_every": 0} | options)

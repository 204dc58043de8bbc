"""Camera fields of a phantom under a cone of plane waves."""

import dataclasses
import hashlib
import json
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from bqnpm_torch._checks import check_numbers
from bqnpm_torch._files import cache_folder
from bqnpm_torch.data._readers.hdf5 import write_fields
from bqnpm_torch.data.measurement import FieldStack
from bqnpm_torch.data.phantom import phantom
from bqnpm_torch.errors import InputError
from bqnpm_torch.physics import (
    Born,
    Grid,
    LippmannSchwinger,
    ScannedIllumination,
    illumination_cone,
)

_log = logging.getLogger(__name__)

# Part of the cache's key: raise it when the same settings would give other fields.
_CACHE_VERSION = 1
_SOLVER_TOL = 1e-5


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """A simulated experiment. The defaults are the paper's strongly scattering sample.

    Attributes:
        phantom: ``"shepp_logan"`` or ``"cell"``; it fills the grid.
        shape: Voxel counts of the grid to reconstruct on, z first; two or three.
        half_angle_deg: Half the opening of the cone of illumination.
        na: Numerical aperture of the camera; ``None`` is the widest that it can have.
        image_size: Pixels along each side of the camera, whose pitch is the voxel size.
        model: ``"lippmann_schwinger"`` or ``"born"``.
        refinement: How many times finer the simulation's grid is. Above 1, a reconstruction no
            longer inverts the very operator that made its data.
        noise: Norm of the white Gaussian noise on the pixels, relative to the scattered field's.
        seed: Of the noise.
    """

    phantom: str = "shepp_logan"
    shape: tuple[int, ...] = (64, 64, 64)
    voxel_size_m: float = 50e-9
    wavelength_m: float = 406e-9
    medium_index: float = 1.333
    peak_index: float = 1.43
    n_views: int = 60
    half_angle_deg: float = 42.0
    na: float | None = None
    image_size: int = 128
    model: str = "lippmann_schwinger"
    refinement: float = 1.0
    noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_numbers(self)
        if not isinstance(self.shape, Iterable) or not all(isinstance(n, Real) for n in self.shape):
            raise InputError(f"shape must be two or three voxel counts, got {self.shape!r}")
        object.__setattr__(self, "shape", self.grid.shape)
        if self.model not in ("lippmann_schwinger", "born"):
            raise InputError(f"simulate with lippmann_schwinger or born, not {self.model!r}")
        if not self.refinement >= 1 or any(n * self.refinement % 1 for n in self.shape):
            raise InputError(f"refinement must be ≥ 1 and give whole sizes for {self.shape}")
        if not 0 <= self.noise < math.inf:
            raise InputError(f"noise must be zero or more, got {self.noise}")
        if not 0 <= self.half_angle_deg < 90 or min(self.n_views, self.image_size) < 1:
            raise InputError("half_angle_deg must be below 90, n_views and image_size positive")

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.shape), self.voxel_size_m)

    def truth(self) -> Tensor:
        """Return the float64 index on :attr:`grid`: the simulated one, averaged over each voxel."""
        index = self._fine_index()
        for axis, n in enumerate(self.shape):
            fine = index.shape[axis]
            common = math.lcm(n, fine)
            index = index.repeat_interleave(common // fine, axis)
            index = index.unflatten(axis, (n, common // n)).mean(axis + 1)
        return index

    def fields(self, device: torch.device | str = "cpu", cache: bool = True) -> FieldStack:
        """Simulate the fields, or read them from ``$XDG_CACHE_HOME/bqnpm-torch``."""
        clean = dataclasses.replace(self, noise=0.0, seed=0)
        stack = clean._cached(device) if cache else clean._simulate(device)
        if not self.noise:
            return stack
        real, imaginary = np.random.default_rng(self.seed).normal(size=(2, *stack.field.shape))
        noise = real + 1j * imaginary
        noise *= self.noise * np.linalg.norm(stack.field - 1) / np.linalg.norm(noise)
        return dataclasses.replace(stack, field=(stack.field + noise).astype(np.complex64))

    def _fine_index(self) -> Tensor:
        shape = tuple(round(n * self.refinement) for n in self.shape)
        return phantom(self.phantom, shape, self.peak_index, self.medium_index)

    def _cached(self, device: torch.device | str) -> FieldStack:
        settings = {
            name: float(value) if isinstance(value, int) else value
            for name, value in dataclasses.asdict(self).items()
        }
        key = hashlib.sha256(json.dumps([_CACHE_VERSION, settings]).encode()).hexdigest()[:16]
        name = f"simulation-{key}.h5"
        try:
            return self._from_cache(cache_folder() / name)
        except FileNotFoundError:
            pass
        except Exception as error:  # h5py raises a dozen unrelated types on a damaged file.
            _log.warning("Simulating again, as the cached file is unusable: %s", error)
        stack = self._simulate(device)
        try:
            cache_folder().mkdir(parents=True, exist_ok=True)
            write_fields(cache_folder() / name, stack)
        except (OSError, RuntimeError) as error:  # The latter where there is no home folder.
            _log.warning("The simulation was not cached: %s", error)
        return stack

    def _from_cache(self, path: Path) -> FieldStack:
        """Take only the pixels, which have a checksum. All else follows from the settings."""
        shape = (self.n_views, *(self.image_size,) * (len(self.shape) - 1))
        with h5py.File(path, "r") as file:
            stored = file["field"]
            if stored.shape != shape or not stored.fletcher32 or not (field := stored[()]).all():
                raise OSError(f"{path} is damaged")
        return self._stack(field)

    def _directions(self) -> Tensor:
        return illumination_cone(self.n_views, math.radians(self.half_angle_deg), len(self.shape))

    def _simulate(self, device: torch.device | str) -> FieldStack:
        index = self._fine_index()
        _log.info("Simulating %d views on a grid of %s", self.n_views, tuple(index.shape))
        camera = ScannedIllumination(
            Grid(tuple(index.shape), self.voxel_size_m / self.refinement),
            self._directions(),
            wavelength_m=self.wavelength_m,
            medium_index=self.medium_index,
            image_shape=(self.image_size,) * (index.ndim - 1),
            pixel_size_m=self.voxel_size_m,
            na=self.na,
            dtype=torch.float32,
        ).to(device)
        model = Born(camera) if self.model == "born" else LippmannSchwinger(camera, tol=_SOLVER_TOL)
        data = model(camera.potential(index).to(device, torch.float32))
        if model.work.unconverged_solves:
            raise InputError(f"the simulation does not converge at peak_index={self.peak_index}")
        images = camera.to_pixels(data, torch.arange(self.n_views, device=device))
        return self._stack((1 + images).cpu().numpy())

    def _stack(self, field: np.ndarray) -> FieldStack:
        return FieldStack(
            field=field,
            wavelength_m=self.wavelength_m,
            pixel_size_m=self.voxel_size_m,
            medium_index=self.medium_index,
            illumination=self._directions().numpy(),
            na=self.na,
        )

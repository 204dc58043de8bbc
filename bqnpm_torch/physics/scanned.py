"""A fixed sample under a scanned plane wave."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._tensors import cis
from bqnpm_torch.physics.camera import Camera, Pupil
from bqnpm_torch.physics.grid import Grid, centred


class ScannedIllumination(Camera):
    """One tilted plane wave per view. The pupil's frequencies come from a small matrix DFT.

    Args:
        illumination: ``(views, ndim)`` unit vectors in the order of the grid's axes, z first.
        image_shape: Pixel counts; by default twice the grid's width.
        pixel_size_m: Pixel pitch at the sample; by default the voxel size.
        na: Numerical aperture. Waves beyond ``sin θ = 0.95`` are left out whatever its value.
    """

    def __init__(
        self,
        grid: Grid,
        illumination: ArrayLike | Tensor,
        *,
        wavelength_m: float,
        medium_index: float,
        image_shape: tuple[int, ...] | None = None,
        pixel_size_m: float | None = None,
        na: float | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        directions = torch.as_tensor(illumination, dtype=torch.float64, device="cpu")
        if directions.ndim != 2 or directions.shape[1] != grid.ndim:
            raise InputError(
                f"illumination must have shape (views, {grid.ndim}), got {tuple(directions.shape)}"
            )
        lengths = directions.norm(dim=1, keepdim=True)
        if not (((lengths - 1).abs() < 1e-2).all() and (directions[:, 0] > 0).all()):
            raise InputError("illumination must be unit vectors with a positive z, given first")
        unturned = torch.eye(grid.ndim, dtype=torch.float64, device="cpu")
        super().__init__(
            grid,
            directions / lengths,
            unturned.expand(len(directions), -1, -1),
            wavelength_m=wavelength_m,
            medium_index=medium_index,
            image_shape=image_shape,
            pixel_size_m=pixel_size_m,
            na=na,
            dtype=dtype,
        )

    def _transform(self, sources: Tensor, pupil: Pupil) -> Tensor:
        *rows, columns = self._lateral_matrices(pupil)
        planes = (sources.flatten(1, -2) @ columns.mT).unflatten(1, sources.shape[1:-1])
        if rows:
            planes = rows[0][:, None] @ planes
        return planes.mul_(self._axial_phases(pupil)).sum(1)

    def _transform_transposed(self, data: Tensor, pupil: Pupil) -> Tensor:
        *rows, columns = self._lateral_matrices(pupil)
        planes = self._axial_phases(pupil).mul_(data[:, None])
        if rows:
            planes = rows[0].mT[:, None] @ planes
        return (planes.flatten(1, -2) @ columns).view(-1, *self.grid.shape)

    def _lateral_matrices(self, pupil: Pupil) -> list[Tensor]:
        sizes = self.grid.shape[1:]
        return [
            cis(-k[..., None] * centred(n, k)) for k, n in zip(pupil.lateral, sizes, strict=True)
        ]

    def _axial_phases(self, pupil: Pupil) -> Tensor:
        z = centred(self.grid.shape[0], pupil.axial).view(-1, *[1] * (self.grid.ndim - 1))
        return cis(-z * pupil.axial[:, None])


def illumination_cone(n_views: int, half_angle_rad: float, ndim: int = 3) -> Tensor:
    """Return unit vectors evenly spaced round a cone's rim, or in 2D across its opening."""
    step = torch.arange(n_views, dtype=torch.float64, device="cpu") / n_views
    if ndim == 2:
        angle = half_angle_rad * 2 * (step - step.mean())
        return torch.stack([angle.cos(), angle.sin()], 1)
    azimuth, sine = 2 * math.pi * step, math.sin(half_angle_rad)
    axial = torch.full_like(azimuth, math.cos(half_angle_rad))
    return torch.stack([axial, sine * azimuth.sin(), sine * azimuth.cos()], 1)

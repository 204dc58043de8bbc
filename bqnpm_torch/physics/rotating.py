"""A sample that turns in front of a fixed beam and camera."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._numerics.nufft import FourierSampler
from bqnpm_torch.physics._numerics.tensors import cis, outer, refuse_gradient
from bqnpm_torch.physics.camera import Camera, Pupil
from bqnpm_torch.physics.grid import Grid, _check_cubic, centred


class RotatingSample(Camera):
    """One angle of the sample per view.

    The beam and the pupil turn about the grid, so the volume is never resampled. The grid's y
    axis is the rotation axis, and without tilt light travels along ``(z, x) = (cos φ, −sin φ)``,
    as in ODTbrain.

    Args:
        rotation_rad: The angles ``φ``, in any order and spacing.
        tilt_rad: Tilt of the rotation axis from the image's y axis towards the beam; 3D only.
        image_shape: Pixel counts; by default twice the grid's width.
        pixel_size_m: Pixel pitch at the sample; by default the voxel size.
        na: Numerical aperture. Waves beyond ``sin θ = 0.95`` are left out whatever its value.
    """

    def __init__(
        self,
        grid: Grid,
        rotation_rad: ArrayLike | Tensor,
        *,
        wavelength_m: float,
        medium_index: float,
        tilt_rad: float = 0.0,
        image_shape: tuple[int, ...] | None = None,
        pixel_size_m: float | None = None,
        na: float | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _check_cubic(grid, "a rotating sample")
        refuse_gradient(rotation_rad=rotation_rad, tilt_rad=tilt_rad)
        angles = torch.as_tensor(rotation_rad, dtype=torch.float64, device="cpu")
        if angles.ndim != 1 or not angles.isfinite().all():
            raise InputError("rotation_rad must be one finite angle per view")
        if tilt_rad and grid.ndim == 2:
            raise InputError("a 2D sample has no axis to tilt: tilt_rad must be 0")
        rotation = _camera_to_sample(angles, tilt_rad)
        super().__init__(
            grid,
            angles.new_tensor([1, 0, 0][: grid.ndim]).expand(len(angles), -1),
            rotation if grid.ndim == 3 else rotation[:, ::2, ::2],
            wavelength_m=wavelength_m,
            medium_index=medium_index,
            image_shape=image_shape,
            pixel_size_m=pixel_size_m,
            na=na,
            dtype=dtype,
        )
        k = self.wavenumber
        widest_transfer = 2 * k * math.sin(math.asin(self._radius / k) / 2)
        self._source_spectrum = FourierSampler(grid.shape, k, dtype)
        self._sample_spectrum = FourierSampler(grid.shape, min(widest_transfer, math.pi), dtype)
        self._cap_spectrum = FourierSampler(grid.shape, min(k, math.pi), dtype, narrow=True)
        self.born_batch_size = self._views_per_spectrum()

    def _turn_axis(self, roll_rad: float, along_x: bool) -> None:
        """Turn the axis within the image's plane: by a small angle, and from y to x."""
        c, s = math.cos(roll_rad), math.sin(roll_rad)
        rolled = self._rotation @ self._rotation.new_tensor([[1, 0, 0], [0, c, s], [0, -s, c]])
        self._rotation = rolled[:, [0, 2, 1]][:, :, [0, 2, 1]] if along_x else rolled

    def scatter_once(self, x: Tensor, views: Tensor) -> Tensor:
        return self._sample_caps(self._sample_spectrum, x, views)

    def scatter_once_transposed(self, data: Tensor, views: Tensor, real: bool = False) -> Tensor:
        return self._spread_caps(self._sample_spectrum, data, views, real)

    def _detect_relative(self, sources: Tensor, views: Tensor) -> Tensor:
        weight, wave, frequencies = self._centred_caps(views)
        return weight * self._cap_spectrum(wave.mul_(sources), frequencies).view_as(weight)

    def _emit_relative(self, data: Tensor, views: Tensor) -> Tensor:
        weight, wave, frequencies = self._centred_caps(views)
        return wave.mul_(self._cap_spectrum.transposed((weight * data).flatten(1), frequencies))

    def _centred_caps(self, views: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weights, and a wave that moves each cap to the frequencies around zero.

        The box around a cap is about a third of that around the sphere of all waves.
        """
        pupil = self._pupil(views)
        seen = (pupil.weight > 0).flatten(1)[..., None]
        transfer = self._transfer(pupil, views) * seen
        centre = (transfer.amax(1) + transfer.amin(1)) / 2
        axes = enumerate(self.grid.shape)
        wave = outer([cis(-centre[:, axis, None] * centred(n, centre)) for axis, n in axes])
        return 1j * pupil.weight, wave, transfer - centre[:, None]

    def _transform(self, sources: Tensor, pupil: Pupil) -> Tensor:
        return self._source_spectrum(sources, pupil.vectors).view_as(pupil.axial)

    def _transform_transposed(self, data: Tensor, pupil: Pupil) -> Tensor:
        return self._source_spectrum.transposed(data.flatten(1), pupil.vectors)


def _camera_to_sample(angles: Tensor, tilt_rad: float) -> Tensor:
    """Return ``(views, 3, 3)`` rotations in z, y, x: stand the axis upright, then turn about it."""
    c, s = math.cos(tilt_rad), math.sin(tilt_rad)
    upright = angles.new_tensor([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    turn = torch.stack([cos, zero, sin, zero, zero + 1, zero, -sin, zero, cos], 1)
    return turn.view(-1, 3, 3) @ upright

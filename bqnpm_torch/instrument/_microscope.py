"""From a volume to what the camera records."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from bqnpm_torch.instrument._aberration import Aberration
from bqnpm_torch.instrument._optics import Optics
from bqnpm_torch.instrument._parameters import PARAMETERS, Column, Values
from bqnpm_torch.losses._pupil_edge import RINGING, EdgeWindow
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Camera, Grid, MultiSlice, RotatingSample, ScannedIllumination
from bqnpm_torch.physics._numerics.tensors import next_fast_len
from bqnpm_torch.physics.model import ScatteringModel, _predicts_logs

# The model's periodic image, in widths of the measured one or of the volume.
_LEAST_PERIOD, _MOST_PERIOD = 1.4, 3.0


class Microscope(nn.Module):
    """The stated optics, and parameters that say how the instrument departs from them.

    The parameters are float64 on the CPU, and need no gradient, as Gauss-Newton fits them. No
    method changes them: each returns a new microscope.

    Args:
        optics: What is stated.
        dtype: The real type in which its cameras compute.
        device: Where they compute.
        along_x: Whether the sample turns about the images' x axis.
        axis_px: The stated distance of that axis from the images' centre.
        values: Of the parameters. Those that are left out are zero.

    Attributes:
        gain: ``(views,)``: the logarithm of the background's amplitude.
        offset: ``(views,)``: the background's phase at the images' centre.
        ramp: ``(views, image axes)``: its slope, in radians per pixel.
        shift: ``(views, image axes)``: how far each frame's content is displaced, in pixels.
        angle: ``(views,)``: radians that add to the stated rotation.
        beam: ``(views, image axes)``: what adds to the stated direction cosines.
        focus: Metres that add to the stated focus, in all views.
        pupil: ``(modes,)``: the Zernike coefficients of the aberration, in radians rms.
        roll: Radians by which the rotation axis is turned in the images, in all views.
    """

    def __init__(
        self,
        optics: Optics,
        dtype: torch.dtype,
        device: str | torch.device,
        along_x: bool = False,
        axis_px: float = 0.0,
        values: Values | None = None,
    ) -> None:
        super().__init__()
        self.optics, self.dtype, self.device = optics, dtype, torch.device(device)
        self.along_x, self.axis_px, values = along_x, axis_px, values or {}
        if unknown := values.keys() - PARAMETERS.keys():
            raise KeyError(f"a microscope has no parameter {min(unknown)!r}")
        for name, kind in PARAMETERS.items():
            array = np.zeros(kind.shape(optics.n_views, len(optics.pixels)))
            array[...] = values.get(name, 0.0)
            self.register_parameter(name, nn.Parameter(torch.from_numpy(array), False))

    def forward(
        self, x: Tensor, grid: Grid, model: Callable[[Camera], ScatteringModel] = MultiSlice
    ) -> Tensor:
        """Return what is recorded of ``u / u_in`` in all views, background included.

        ``x`` is a scattering potential on ``grid``, and ``model`` makes a camera's model.
        """
        camera = self.camera(grid, wide=True)
        scatter, views = model(camera), torch.arange(camera.n_views, device=self.device)
        images = self.window(camera, self.focus_m)(scatter(x), views)
        fields = images.exp() if _predicts_logs(scatter) else 1 + images
        background = torch.from_numpy(self.background()).to(fields).exp()
        return self.optics.detector.measure(fields * background)

    @property
    def rotates(self) -> bool:
        return self.optics.rotation_rad is not None

    @property
    def axes(self) -> str:
        return "yx"[-len(self.optics.pixels) :]

    @property
    def across(self) -> str:
        """The image's axis that is normal to the rotation axis."""
        return "y" if self.along_x else "x"

    @property
    def focus_m(self) -> float:
        return self.optics.focus_m + float(self["focus"])

    @property
    def beams(self) -> np.ndarray:
        """``(views, image axes)``: a scanned beam's corrected direction cosines across the axis."""
        assert self.optics.illumination is not None
        return self.optics.illumination[:, 1:] + self["beam"]

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a parameter as an array, which shares its memory."""
        return getattr(self, name).detach().cpu().numpy()

    def values(self, names: Iterable[str] = PARAMETERS) -> dict[str, np.ndarray]:
        return {name: self[name] for name in names}

    def but(self, **changes: Any) -> Self:
        """Return a microscope for which some of the constructor's arguments are others."""
        same: dict[str, Any] = {"optics": self.optics, "dtype": self.dtype, "device": self.device}
        same |= {"along_x": self.along_x, "axis_px": self.axis_px, "values": self.values()}
        return type(self)(**same | changes)

    def plus(self, changes: Values) -> Self:
        return self.but(values=self.values() | {k: self[k] + v for k, v in changes.items()})

    def only(self, places: np.ndarray) -> Self:
        """Return the microscope of the views at ``places``."""
        values = {k: v if PARAMETERS[k].common else v[places] for k, v in self.values().items()}
        return self.but(optics=self.optics.only(places), values=values)

    def columns(self, name: str) -> tuple[Column, ...]:
        """Return a column for each entry of the parameter ``name``."""
        count = math.prod(PARAMETERS[name].shape(1, len(self.axes)))
        return tuple(Column(name, entry) for entry in range(count))

    def table(self, columns: Sequence[Column]) -> np.ndarray:
        """Return the values in ``columns``, as ``(views, columns)``."""
        table = np.empty((self.optics.n_views, len(columns)))
        for place, (name, entry) in enumerate(columns):
            table[:, place] = _rows(name, self[name])[:, entry]
        return table

    def with_table(self, columns: Sequence[Column], table: np.ndarray) -> Self:
        """Return a microscope whose ``columns`` hold ``table``, which is ``(views, columns)``."""
        values = {name: array.copy() for name, array in self.values().items()}
        for (name, entry), column in zip(columns, table.T, strict=True):
            rows = _rows(name, values[name])
            rows[:, entry] = column[: len(rows)]
        return self.but(values=values)

    def camera(
        self,
        grid: Grid,
        image_shape: tuple[int, ...] | None = None,
        binning: float = 1.0,
        wide: bool = False,
    ) -> Camera:
        """Return the corrected geometry of a volume on ``grid``.

        Its periodic images have ``image_shape``, by default :meth:`period`, and pixels that are
        ``binning`` times as wide as the recorded ones. For beams at the pupil's edge, a ``wide``
        camera has a slightly larger pupil, and its :meth:`window` applies the edge. That of
        intensities is always wide.
        """
        optics, image_shape = self.optics, image_shape or self.period(grid, binning)
        widest = optics.wavelength_m / (2 * optics.pixel_size_m * binning)
        na = optics.na
        if self.optics.at_edge and (wide or optics.detector.sharp_edge):
            na = optics.sine * optics.medium_index
            wider = na + RINGING * 2 * widest / min(image_shape)
            na = wider if wider < widest or not optics.detector.sharp_edge else na
        stated: dict[str, Any] = {
            "wavelength_m": optics.wavelength_m,
            "medium_index": optics.medium_index,
            "image_shape": image_shape,
            "pixel_size_m": optics.pixel_size_m * binning,
            "na": na,
            "dtype": self.dtype,
        }
        if optics.rotation_rad is not None:
            angles = optics.rotation_rad + self["angle"]
            camera = RotatingSample(grid, angles, tilt_rad=optics.tilt_rad, **stated)
            if self.along_x or self["roll"]:
                camera._turn_axis(float(self["roll"]), self.along_x)
            return camera.to(self.device)
        assert optics.illumination is not None
        directions = optics.illumination.copy()
        if self["beam"].any():
            lateral = self.beams
            lateral /= np.maximum(1, np.linalg.norm(lateral, axis=1, keepdims=True) / 0.99)
            directions = np.column_stack([np.sqrt(1 - np.square(lateral).sum(1)), lateral])
        return ScannedIllumination(grid, directions, **stated).to(self.device)

    def binned(self, binning: float) -> tuple[int, ...]:
        """Return the images' shape in pixels that are ``binning`` times as wide."""
        return tuple(max(1, math.floor(n / binning + 1e-6)) for n in self.optics.pixels)

    def period(self, grid: Grid, binning: float = 1.0) -> tuple[int, ...]:
        """Return one so long that light which misses the camera does not wrap round onto it."""
        sizes, pixel_m = [], self.optics.pixel_size_m * binning
        for pixels, voxels in zip(self.binned(binning), grid.shape[1:], strict=True):
            width = max(pixels, voxels * grid.voxel_size_m / pixel_m)
            spread = 2 * abs(self.optics.focus_m) / pixel_m
            least = min(_LEAST_PERIOD * width + spread, _MOST_PERIOD * width)
            least = max(least, self.optics.least_period * pixels)
            size = next_fast_len(math.ceil(least))
            while (size - pixels) % 2:  # Both must have the same centre.
                size = next_fast_len(size + 1)
            sizes.append(size)
        return tuple(sizes)

    def shifts_px(self) -> Tensor | None:
        """Return each frame's shift with that of the stated axis, or ``None`` if all are zero."""
        shifts = self["shift"].copy()
        shifts[:, self.axes.index(self.across)] += self.axis_px
        return torch.tensor(shifts, dtype=self.dtype, device=self.device) if shifts.any() else None

    def aberration(self) -> Aberration:
        coefficients = torch.tensor(self["pupil"], dtype=self.dtype, device=self.device)
        return Aberration(coefficients, self.optics.sine)

    def window(self, camera: Camera, plane_m: float) -> Window:
        """Return what turns the data of ``camera`` into frames, ``plane_m`` behind the centre."""
        binning, shifts = camera.pixel_size_m / self.optics.pixel_size_m, self.shifts_px()
        shifts = None if shifts is None else shifts / binning
        shape, na = self.binned(binning), self.optics.sine * self.optics.medium_index
        window = Window(camera, shape, plane_m, shifts)
        if self.optics.at_edge and not math.isclose(camera.na, na):
            window = EdgeWindow(camera, shape, plane_m, shifts, na)
        window.aberration = self.aberration() if self["pupil"].any() else None
        return window

    def background(self, binning: float = 1.0) -> np.ndarray:
        """Return the logarithm of the factor by which the instrument has multiplied each frame."""
        shape = -1, *[1] * len(self.axes)
        logs = (self["gain"] + 1j * self["offset"]).astype(np.complex64).reshape(shape)
        places = positions(self.binned(binning), binning)
        for ramp, place in zip(self["ramp"].T, places, strict=True):
            logs = logs + 1j * (ramp.reshape(shape) * place).astype(np.float32)
        return logs


def positions(shape: tuple[int, ...], step: float = 1.0) -> list[np.ndarray]:
    """Return each pixel's distance from the centre along each axis, ready to broadcast."""
    axes = [(np.arange(n) - (n - 1) / 2) * step for n in shape]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _rows(name: str, array: np.ndarray) -> np.ndarray:
    """View a parameter as ``(views, entries)``, with a single row if all views share it."""
    return array.reshape(1 if PARAMETERS[name].common else len(array), -1)

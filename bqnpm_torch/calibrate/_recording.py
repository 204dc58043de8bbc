"""A stack of fields, with the microscope that is believed to have taken it."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._unwrap import complex_phase
from bqnpm_torch.data import FieldStack
from bqnpm_torch.data._pixels import fill_from_neighbours
from bqnpm_torch.instrument._microscope import Microscope
from bqnpm_torch.instrument._optics import Optics
from bqnpm_torch.instrument._parameters import PARAMETERS, Column, Values
from bqnpm_torch.physics import Camera, Grid
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.physics.model import ScatteringModel

_PIXELS_AT_ONCE = 1 << 20
# A checkpoint of version 2 has an array for each axis of these parameters; -1 is x.
_VERSION_2_AXES = {
    f"{name}_{axis}": Column(name, entry)
    for name in ("ramp", "shift", "beam")
    for axis, entry in (("y", -2), ("x", -1))
}


@dataclass(frozen=True, eq=False)
class Recording:
    """Corrections never resample an image: the background is divided out, and the rest is modelled.

    Attributes:
        views: The places in ``stack`` of the views in use.
        microscope: Of the views in use.
        mask: Of the whole stack, in place of its own.
        share: Spreads a model's views over the processes that are there to help.
    """

    stack: FieldStack
    views: np.ndarray
    microscope: Microscope
    mask: np.ndarray | None = None
    share: Callable[[ScatteringModel], ScatteringModel] = lambda model: model

    @classmethod
    def of(
        cls,
        stack: FieldStack,
        dtype: torch.dtype,
        device: str | torch.device,
        along_x: bool = False,
        axis_px: float = 0.0,
    ) -> Self:
        """Return all views of ``stack`` as stated. The other arguments are the microscope's."""
        microscope = Microscope(Optics.of(stack), dtype, device, along_x, axis_px)
        return cls(stack, np.arange(len(stack.field)), microscope, stack.mask)

    @property
    def dtype(self) -> torch.dtype:
        return self.microscope.dtype

    @property
    def device(self) -> torch.device:
        return self.microscope.device

    @property
    def pixels(self) -> tuple[int, ...]:
        return self.stack.field.shape[1:]

    @property
    def axes(self) -> str:
        return self.microscope.axes

    @property
    def valid(self) -> np.ndarray | None:
        return None if self.mask is None else self.mask[self.views]

    def but(self, **changes: Any) -> Self:
        """Replace attributes, or arguments of the microscope. Its optics follow a new stack."""
        names = [field.name for field in dataclasses.fields(self) if field.name in changes]
        other = dataclasses.replace(self, **{name: changes.pop(name) for name in names})
        if "stack" in names:
            changes["optics"] = Optics.of(other.stack).only(other.views)
        return other.but(microscope=other.microscope.but(**changes)) if changes else other

    def plus(self, changes: Values) -> Self:
        return self.but(microscope=self.microscope.plus(changes))

    def masked(self, valid: np.ndarray) -> Self:
        return self.but(mask=valid if self.mask is None else self.mask & valid)

    def focused(self, focus_m: float) -> Self:
        return self.plus({"focus": focus_m - self.microscope.focus_m})

    def behind(self, pupil: np.ndarray) -> Self:
        return self.but(values=self.microscope.values() | {"pupil": pupil})

    def seen_from(self, centre_m: float) -> Self:
        """Return the recording for a grid whose centre lies so far along z."""
        return self.focused(self.microscope.focus_m - centre_m) if centre_m else self

    def only(self, places: np.ndarray) -> Self:
        return self.but(views=self.views[places], microscope=self.microscope.only(places))

    def on_all_views(self) -> Self:
        """Return every view of the stack. Those not in use get only what all views share."""
        whole, values = self._uncalibrated(), self.microscope.values()
        for name, kind in PARAMETERS.items():
            if not kind.common:
                values[name] = np.zeros_like(whole.microscope[name])
                values[name][self.views] = self.microscope[name]
        return whole.but(values=values, mask=self.mask)

    def saved(self) -> dict[str, Any]:
        """Return the calibration of all views, as a checkpoint can hold it."""
        values, bad_pixels = self.on_all_views().microscope.values(), None
        if self.mask is not None and self.mask is not self.stack.mask:
            bad_pixels = torch.tensor(np.packbits(self.mask == 0))
        parameters = {name: torch.tensor(array) for name, array in values.items()}
        return {"parameters": parameters, "bad_pixels": bad_pixels}

    def restored(self, saved: dict[str, Any]) -> Self:
        """Return all views, with the calibration that :meth:`saved` returned."""
        values = {name: tensor.cpu().numpy() for name, tensor in saved["parameters"].items()}
        return self._uncalibrated(saved["bad_pixels"]).but(values=values)

    def from_version_2(self, errors: dict[str, Tensor], bad_pixels: Tensor | None) -> Self:
        """Return all views, with the ``errors`` and ``bad_pixels`` of such a checkpoint's plan."""
        whole = self._uncalibrated(bad_pixels)
        if not errors:
            return whole
        columns = [_VERSION_2_AXES.get(name, Column(name)) for name in errors]
        table = np.stack([tensor.cpu().numpy() for tensor in errors.values()], 1)
        return whole.with_table(columns, table)

    def with_table(self, columns: Sequence[Column], table: np.ndarray) -> Self:
        return self.but(microscope=self.microscope.with_table(columns, table))

    def _uncalibrated(self, bad_pixels: Tensor | None = None) -> Self:
        """Return all views as stated. ``bad_pixels`` is the mask's complement, as packed bits."""
        mask, shape = self.stack.mask, self.stack.field.shape
        if bad_pixels is not None:
            bits = np.unpackbits(bad_pixels.cpu().numpy(), count=math.prod(shape))
            mask = bits.reshape(shape) == 0
        return self.but(stack=self.stack, views=np.arange(shape[0]), mask=mask, values={})

    def spread(self, most: int) -> np.ndarray:
        """Return the places of at most so many views, evenly spread."""
        count = min(most, len(self.views))
        return (2 * np.arange(count) + 1) * len(self.views) // (2 * count)

    def fields(self) -> np.ndarray:
        """Return ``u / u_in``, cleared of all that is not to be trusted."""
        return np.concatenate([part._fields() for part in self.parts()])

    def logs(self, refocus: bool = True) -> tuple[np.ndarray, float]:
        """Return the unwrapped ``log(u / u_in)``, and the distance of its plane behind the centre.

        Rytov's approximation is best at the centre, so the fields are first refocused there, and
        rid of the pupil's aberration. Neither can be done to a phase or an intensity alone.
        """
        refocus = refocus and self.microscope.optics.detector.refocuses
        distance_m = self.microscope.focus_m if refocus else 0.0
        logs = [complex_phase(part._fields(refocus)) for part in self.parts()]
        return np.concatenate(logs), self.microscope.focus_m - distance_m

    def parts(self) -> Iterator[Self]:
        """Yield so few views at a time that their copies take little memory."""
        step = max(1, _PIXELS_AT_ONCE // math.prod(self.pixels))
        for start in range(0, len(self.views), step):
            yield self.only(np.arange(start, min(start + step, len(self.views))))

    def _fields(self, refocus: bool = False) -> np.ndarray:
        field, valid = self.stack.field[self.views], self.valid
        field = field if valid is None else fill_from_neighbours(field, valid)
        if not any(self.microscope[name].any() for name in ("ramp", "offset")):
            gain = self.microscope["gain"].reshape(-1, *[1] * len(self.pixels))
            field = field * np.exp(-gain, dtype=np.float32) if gain.any() else field
        else:
            field = field * torch.from_numpy(-self.microscope.background()).exp().numpy()
        aberrated = self.microscope["pupil"].any()
        if not (refocus and (self.microscope.focus_m or aberrated)):
            return self.microscope.optics.detector.measure(field)
        camera = self.microscope.camera(Grid((1, *self.pixels), self.stack.pixel_size_m), wide=True)
        views = torch.arange(len(field), device=self.device)
        data = to_data(camera, field - 1, views, self.microscope.focus_m)
        data = data * self.microscope.aberration()(camera, views).conj() if aberrated else data
        return 1 + crop(camera.to_pixels(data, views), self.pixels).cpu().numpy()


def to_data(
    camera: Camera, images: np.ndarray, views: torch.Tensor, focus_m: float = 0.0
) -> torch.Tensor:
    """Return the camera's data of images that are taken to fade out beyond their border."""
    margins = [(m - n) // 2 for m, n in zip(camera.image_shape, images.shape[1:], strict=True)]
    padded = np.pad(images, [(0, 0), *((m, m) for m in margins)], mode="linear_ramp")
    wide = torch.as_tensor(padded).to(camera.device, camera.dtype.to_complex())
    return camera.from_pixels(wide, views, focus_m)

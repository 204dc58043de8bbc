"""From a recording to a ``FieldStack``: the memory, the checks, and then the pixels."""

import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bqnpm_torch._memory import free_bytes
from bqnpm_torch.data import _resampling
from bqnpm_torch.data._pixels import fill_from_neighbours, usable
from bqnpm_torch.data._readers import (
    brightness,
    camera,
    frames,
    geometry,
    hdf5,
    layout,
    plausibility,
)
from bqnpm_torch.data._readers.frames import Frame, read_frames
from bqnpm_torch.data._readers.report import extent, listing
from bqnpm_torch.data._readers.settings import Recording, Values
from bqnpm_torch.data.measurement import FieldStack, _Origin
from bqnpm_torch.errors import InputError

if TYPE_CHECKING:
    from bqnpm_torch.data._readers.hologram import Holograms

_log = logging.getLogger(__name__)

# ImageJ stores a pixel's sides as fractions, which round.
_SQUARE_WITHIN = 1e-3


class Reading:
    """The views and pixels that are wanted of a recording. Making one reads no pixel."""

    def __init__(self, recording: Recording) -> None:
        if recording.kind is None:
            raise InputError(recording.lack())
        self.recording, self.kind, self.report = recording, recording.kind, recording.report
        self.images, self.values, options = recording.images, recording.values, recording.options
        if options["conjugate"] not in (True, False, None):
            raise InputError(f"conjugate must be true or false, got {options['conjugate']!r}")
        for name in ("view_step", "binning"):
            _resampling.check_count(name, options[name])
        self.count, *self.whole = self.images[self.kind].shape
        self.views = range(self.count)[:: options["view_step"]]
        crop_px = max(*self.whole, 4) if options["crop_px"] is None else options["crop_px"]
        self.region = _resampling.central_region(self.whole, crop_px)
        if (centre := options["crop_centre_px"]) is not None:
            self.region = _resampling.region_about(self.whole, options["crop_px"], centre)
        self.cropped = tuple(
            len(range(n)[at]) for n, at in zip(self.whole, self.region, strict=True)
        )
        self.factors = [options["binning"] * factor for factor in self._squaring()]
        self.shape = _resampling.resampled_shape(self.cropped, self.factors)

        sources = [array.dtype for key, array in self.images.items() if key != "mask"]
        self.dtype = {
            "intensity": np.result_type(sources[0], np.float32),
            "hologram": np.dtype(np.complex64),
        }.get(self.kind, np.result_type(*sources, np.complex64))
        self.result_bytes = len(self.views) * math.prod(self.shape) * self.dtype.itemsize
        self.phase_only = bool(self.values.get("phase_only"))
        self.phase_only |= self.kind == "phase" and "amplitude" not in self.images
        self.needs_levels = False
        self.camera = camera.Camera()
        self.holograms: Holograms | None = None

        faults = [recording.lack()] if recording.missing else []
        if (needed := self._needed_bytes()) > (free := free_bytes()):
            faults.append(
                f"reading {len(self.views)} views of {extent(self.shape)} pixels from "
                f"{recording.path} needs about {needed / 1e9:.1f} GB of memory, and "
                f"{free / 1e9:.1f} GB are free; set view_step, crop_px or binning"
            )
        if faults:
            raise InputError("; also, ".join(faults))

    @np.errstate(all="ignore")
    def check(self) -> None:
        """Settle the geometry, and judge a few whole views, before the long read."""
        values, options, contents = self.values, self.recording.options, self.recording.contents
        plausibility.check_lengths(values["wavelength_m"], values["pixel_size_m"])
        if "rotation_deg" in values:
            values["rotation_rad"] = geometry.rotation_rad(values["rotation_deg"])
        if "led_positions_m" in values:
            places = values["led_positions_m"].copy()
            if options["crop_centre_px"] is not None and places.shape[1] >= len(self.whole):
                places[:, -len(self.whole) :] -= self._crop_offset_m()
            leds = places, values.get("led_height_m"), values["medium_index"]
            values["illumination"] = geometry.led_directions(*leds, len(self.whole) + 1)
        if options["view_axis"] is None and not contents.views_first:
            layout.check_cube(self.kind, self.images[self.kind], contents.kind, self.report)
        sampled = plausibility.sample(self.views)
        if self.kind in camera.COUNTED:
            if contents.kind == hdf5.OURS:  # Any mosaic went when they were first read.
                options = options | {"mosaic": options["mosaic"] or False}
            self.camera = camera.identify(self.images, options, sampled, self.report)
            self.images = {
                key: array if key == "mask" else self.camera.light(array)
                for key, array in self.images.items()
                if key != "dark"
            }
        if self.kind == "hologram":
            from bqnpm_torch.data._readers.hologram import Holograms  # It needs much of SciPy.

            self.holograms = Holograms(self.images, values, options, self.report)
            self.images, values["illumination"] = self.holograms.images, self.holograms.illumination
        blank = np.ones((self.count, *[2] * len(self.whole)), self.dtype)
        self._describe(self._stack(blank, range(self.count), focus_m=0.0))

        if "amplitude" in self.images and "phase_only" not in values and self._is_flat(sampled):
            self.phase_only = True
            self.report.notes.append("The amplitude is 1 everywhere, so only the phase is fitted")
        if self.kind in ("field", "phase"):
            sample = read_frames(self.images, sampled, result_bytes=self.result_bytes)
            plausibility.check_fields(sample, values.get("phase_scale_rad"), self.phase_only)
        elif self.kind == "intensity" and contents.kind != hdf5.OURS:
            self.needs_levels = brightness.check(self.recording, self.images, self.views)

    @np.errstate(all="ignore")
    def read(self) -> FieldStack:
        images = np.empty((len(self.views), *self.shape), self.dtype)
        mask, masked = np.ones(images.shape, bool), 0
        kept: list[int] = []
        clipped: dict[int, float] = {}
        # A hologram is demodulated whole.
        source = read_frames(
            self.images, self.views, () if self.holograms else self.region, self.result_bytes
        )
        for view, frame in zip(self.views, source, strict=True):
            image, wanted = self._image(view, frame)
            valid = usable(image)
            if self.camera.clipped_at < math.inf:
                over = np.isposinf(frame[self.kind]) | np.isposinf(frame.get("background", 0))
                over = over[self.region] if self.holograms else over
                clipped[view] = float((over & wanted).mean() / max(wanted.mean(), 1e-9))
                wanted = wanted & (valid | ~over)
            image, keep = fill_from_neighbours(image, valid), wanted & valid
            if set(self.factors) != {1}:
                image, resampled = _resampling.resample(
                    image, None if keep.all() else keep, self.factors, self.phase_only
                )
                keep = np.ones(image.shape, bool) if resampled is None else resampled
            if keep.any():
                images[len(kept)], mask[len(kept)] = image[0], keep[0]
                kept.append(view)
                masked += int(np.count_nonzero(wanted & ~valid))
        if not kept:
            raise InputError(
                f"{self.recording.path} has no valid pixel: all are masked, NaN or zero"
            )
        if masked:
            pixels = len(kept) * math.prod(self.cropped)
            _log.warning("Masked %d of %d pixels that are NaN, infinite or zero", masked, pixels)
        if left_out := sorted(set(self.views) - set(kept)):
            self.report.warnings.append(
                f"the views [{listing(left_out)}], counted from 0, have no valid pixel and were "
                "left out; check those frames and their mask"
            )
        self.camera.tell_of_clipping(
            sum(clipped.values()) / len(self.views), self.kind, self.report
        )
        images, mask = images[: len(kept)], mask[: len(kept)]
        if self.needs_levels:
            shares = [clipped.get(view, 0.0) for view in kept]
            brightness.divide_by_levels(
                images, mask, brightness.is_bright(self.values, kept), shares
            )
        conjugated = bool(self.recording.options["conjugate"])
        assumed = self.holograms is not None and self.holograms.assumed_denser
        warnings, damaged = tuple(self.report.warnings), bool(self.report.damage)
        origin = _Origin(tuple(kept), tuple(left_out), conjugated, warnings, assumed, damaged)
        pixel_size_m = self.values["pixel_size_m"] * self.factors[-1]
        return self._stack(images, kept, mask=mask, origin=origin, pixel_size_m=pixel_size_m)

    def _image(self, view: int, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Return a view's cropped image and the user's mask, each as a stack of one."""
        if self.holograms:
            image = self.holograms.field(view, frame)[self.region]
            frame = {key: array[self.region] for key, array in frame.items()}
        else:
            image = frames.image(frame, self.values.get("phase_scale_rad", 1.0))
            image = image.conj() if self.recording.options["conjugate"] else image
        wanted = np.nan_to_num(frame["mask"]) != 0 if "mask" in frame else np.array(True)
        return image.astype(self.dtype, copy=False)[None], wanted[None]

    def _stack(self, images: np.ndarray, views: Sequence[int], **changes: Any) -> FieldStack:
        values = self.values
        names = ("wavelength_m", "pixel_size_m", "medium_index", "focus_m", "na")
        settings: Values = {name: values[name] for name in names if name in values}
        for name in ("rotation_rad", "illumination"):
            if values.get(name) is not None:
                settings[name] = values[name][list(views)]
        settings["intensity" if self.kind == "intensity" else "field"] = images
        settings["tilt_rad"] = values.get("tilt_rad", math.radians(values.get("tilt_deg", 0.0)))
        return FieldStack(phase_only=self.phase_only, **settings | changes)

    def _is_flat(self, views: range) -> bool:
        """Whether the amplitude was never measured. qpimage then stores ones."""
        amplitudes = read_frames(self.images, views, result_bytes=self.result_bytes)
        return all((frame["amplitude"] == 1).all() for frame in amplitudes)

    def _crop_offset_m(self) -> np.ndarray:
        """An LED's light meets a place beside the optical axis at another angle."""
        starts = np.array([cut.start for cut in self.region])
        return (starts + (np.array(self.cropped) - self.whole) / 2) * self.values["pixel_size_m"]

    def _squaring(self) -> list[float]:
        """Return the factors on a pixel's sides that make it a square of the shorter one."""
        aspect, path = self.recording.contents.pixel_aspect, self.recording.path
        if len(self.whole) == 1 or abs(aspect - 1) < _SQUARE_WITHIN:
            return [1] * len(self.whole)
        cause = f"{path} says that its pixels are {aspect:.4g} times as high as wide"
        if self.recording.options["pixel_size_m"] is not None:
            self.report.warnings.append(
                f"{cause}, but pixel_size_m makes them square; unset it if the file is right"
            )
            return [1, 1]
        if self.kind == "hologram":
            raise InputError(
                f"{cause}, and holograms need square ones; if they are, set pixel_size_m"
            )
        self.report.warnings.append(
            f"{cause}, so they were resampled to squares; set pixel_size_m if they are square"
        )
        return [min(1, 1 / aspect), min(1, aspect)]

    def _needed_bytes(self) -> int:
        """The result with the container's copies, a batch as it is joined, and one view's work."""
        whole, pixels = tuple(self.whole), len(self.views) * math.prod(self.shape)
        batch = min(len(self.views), frames.batch_size(self.images, whole, self.result_bytes))
        work = 200 * math.prod(whole) if self.kind == "hologram" else 80 * math.prod(self.cropped)
        result = self.result_bytes + (20 if self.kind == "intensity" else 6) * pixels
        return result + 4 * batch * frames.view_bytes(self.images, whole) + work

    def _describe(self, stack: FieldStack) -> None:
        what = f"{self.kind} in {self.count} views of {extent(self.whole)} pixels"
        what += "".join(f", with {key}" for key in list(self.images)[1:])
        if (len(self.views), *self.shape) != (self.count, *self.whole):
            what += f"; keeping {len(self.views)} views of {extent(self.shape)}"
        if stack.rotation_rad is not None:
            first, last = np.rad2deg(stack.rotation_rad[[0, -1]])
            views = f"The sample turns from {first:.4g}° to {last:.4g}°"
        else:
            sines = np.linalg.norm(np.asarray(stack.illumination)[:, 1:], axis=1)
            views = f"The illumination reaches an NA of {stack.medium_index * sines.max():.3g}"
        notes = self.report.notes
        notes.insert(0, f"{self.recording.path} ({self.recording.contents.kind}): {what}")
        notes.append(
            f"{views}; wavelength {stack.wavelength_m * 1e9:.4g} nm, pixels of "
            f"{stack.pixel_size_m * 1e6:.4g} µm, medium {stack.medium_index:.4g}, "
            f"NA {'not stated' if stack.na is None else f'{stack.na:.3g}'}"
        )

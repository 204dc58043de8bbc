"""The first look at a recording: which frames and pixels are of use, and their background."""

from typing import NamedTuple

import numpy as np

from bqnpm_torch.calibrate import _frames
from bqnpm_torch.calibrate._border import border_background, flattened, unbinned
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.calibrate._scale import bin_images
from bqnpm_torch.errors import InputError

#: A background matters from this share of the sample's signal on.
LEAST_BACKGROUND = 0.02


class Screened(NamedTuple):
    """A recording without its hot pixels and its dark or empty frames.

    Attributes:
        left_out: The reason, by the view's place in the stack.
        logs: Of its fields, in pixels that are ``binning`` times as wide.
        plane, flat: The recording and those logarithms, without the background that they show.
        filled: Whether the sample reaches the frames' border, so that this is only a guess.
        at_border: The background that this border shows, whether or not ``plane`` took it.
    """

    recording: Recording
    left_out: dict[int, str]
    logs: np.ndarray
    binning: float
    plane: Recording
    flat: np.ndarray
    filled: bool
    at_border: dict[str, np.ndarray]


def screened(recording: Recording, cleans: bool) -> Screened:
    """Unless it ``cleans``, every frame and pixel is kept."""
    left_out: dict[int, str] = {}
    if cleans:
        dark = _frames.dark_frames(recording.stack.field)[recording.views]
        recording = without_hot_pixels(leave_out(recording, dark, "dark", left_out))
    logs, binning = binned_logs(recording)
    at_border = border_background(logs, recording.axes)
    plane, flat, filled = flattened(recording, logs, binning, at_border)
    if cleans and (empty := _frames.empty_frames(flat)).any():
        recording = leave_out(recording, empty, "empty", left_out)
        plane, logs, flat = plane.only(np.flatnonzero(~empty)), logs[~empty], flat[~empty]
        at_border = {name: values[~empty] for name, values in at_border.items()}
    at_border = unbinned(at_border, binning)
    return Screened(recording, left_out, logs, binning, plane, flat, filled, at_border)


def matters(background: np.ndarray, flat: np.ndarray) -> bool:
    """Whether a background is worth correcting, beside the logarithms without it."""
    return bool(np.linalg.norm(background) > LEAST_BACKGROUND * np.linalg.norm(flat))


def binned_logs(recording: Recording, side: int = 128) -> tuple[np.ndarray, float]:
    """Return the logarithms in at most so many pixels a ``side``, and the binning."""
    binning = max(1.0, max(recording.pixels) / side)
    shape = recording.microscope.binned(binning)
    parts = [bin_images(part.logs(False)[0], shape, binning) for part in recording.parts()]
    return np.concatenate(parts), binning


def without_hot_pixels(recording: Recording) -> Recording:
    hot = np.stack([_frames.hot_pixels(frame) for frame in recording.stack.field])
    return recording.masked(~hot) if hot.any() else recording


def leave_out(
    recording: Recording, bad: np.ndarray, why: str, left_out: dict[int, str]
) -> Recording:
    """Return the recording without the ``bad`` views, and add those to ``left_out``."""
    if bad.all():
        raise InputError("no view shows a scattered field; are these background images?")
    left_out |= dict.fromkeys(recording.views[bad].tolist(), why)
    return recording.only(np.flatnonzero(~bad))

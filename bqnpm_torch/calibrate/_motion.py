"""Small motions of the whole volume, which go hand in hand with some errors of the geometry.

A drift of the frames, say, is in large part a displacement of the sample. Fitted by turns, the
error and the volume would each hold the other back; fitted together, they settle at once.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._groups import Group
from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.instrument._parameters import Column
from bqnpm_torch.physics._numerics.tensors import along
from bqnpm_torch.physics.grid import centred


def motions(x: Tensor, recording: Recording, groups: Sequence[Group]) -> dict[Column, Tensor]:
    """Return the change in ``x`` under each motion that ``groups`` call for, up to a voxel."""
    names, changes = {group.name for group in groups}, []
    if not names & {"jitter", "drift", "axis", "span", "roll", "cone"}:
        return {}
    slopes = [along(_derivative(n).to(x.real), x[None], a)[0] for a, n in enumerate(x.shape, 1)]
    places = torch.meshgrid(*(centred(n, x.real) / max(x.shape) for n in x.shape), indexing="ij")
    across = 1 + recording.axes.index(recording.microscope.across)
    if names & {"jitter", "drift", "axis", "roll"}:
        changes += slopes
    if "span" in names:
        changes.append(places[0] * slopes[across] - places[across] * slopes[0])
    if "cone" in names:
        changes += [places[0] * slopes[0], x / 10]
    return {Column("motion", i): change for i, change in enumerate(changes)}


def as_group(columns: Sequence[Column], n_views: int) -> list[Group]:
    pattern = np.eye(len(columns))[:, None] * np.ones((1, n_views, 1))
    return [Group("motion", tuple(columns), 3.0, 0.0, pattern)] if columns else []


def _derivative(n: int) -> Tensor:
    """Return a windowed ideal differentiator; central differences would miss the fine detail."""
    lag = centred(n) - centred(n)[:, None]
    window = (lag.clamp(-5, 5) * (math.pi / 10)).cos().square()
    return (-(lag * math.pi).cos() / lag * window).nan_to_num(0, 0, 0)

"""The instrument's parameters in groups, and their least-squares fit to a residual."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.instrument._parameters import BACKGROUND, Column
from bqnpm_torch.physics import Grid

#: The groups of the background: one for each of its parameters, in their order.
OF_BACKGROUND = tuple(f"{name}s" for name in BACKGROUND)
SHIFTS = ("jitter", "drift", "axis")


@dataclass(frozen=True, eq=False)
class Group:
    """Parameters that describe one kind of error, and are kept or dropped together.

    Attributes:
        columns: The entries of the microscope's parameters that it changes.
        size: About how large its amounts are in a poor instrument.
        least: Smaller amounts are not worth correcting, and may be the fit's own error.
        pattern: ``(columns, views, amounts)``: what each amount does. Without one, every view has
            an amount of its own in every column.
        gauge: ``(columns, views, count)``: changes of those own amounts that are ruled out, as they
            would only move or turn the volume, or belong to another group.
    """

    name: str
    columns: tuple[Column, ...]
    size: float
    least: float = 0.0
    pattern: np.ndarray | None = None
    gauge: np.ndarray | None = None

    def matrix(self, n_views: int) -> sparse.csr_array:
        if self.pattern is None:
            return sparse.eye_array(len(self.columns) * n_views, format="csr")
        return sparse.csr_array(self.pattern.reshape(-1, self.pattern.shape[-1]))


def parameter_groups(
    recording: Recording, names: Collection[str], sharp: bool = False
) -> list[Group]:
    """Return those of ``names`` that such data can have, those that others can mimic first.

    Args:
        sharp: Whether the images are fine enough to tell a displaced, rotating sample, whose focus
            changes from view to view, from frames that happen to shift as if it were.
    """
    stack, axes, count = recording.stack, recording.axes, len(recording.views)
    columns = recording.microscope.columns
    shifts, width = columns("shift"), max(recording.pixels)
    same, each, degree = np.ones((1, count, 1)), np.eye(len(axes))[:, None], math.radians(1)
    moves, time = translations(recording), recording.views / max(1, len(stack.field) - 1)
    drift = Group("drift", shifts, width / 16, 0.2, each * (time - 0.5)[:, None])
    if stack.rotation_rad is not None:
        turned = np.unwrap(stack.rotation_rad)[recording.views] - stack.rotation_rad[0]
        turned = (turned / (np.ptp(turned) or 1.0)).reshape(1, -1, 1)
        if sharp:  # Along the axis, the focus stays the same.
            moves = moves[
                ..., [1 + i for i, axis in enumerate(axes) if axis != recording.microscope.across]
            ]
        aside = each[..., [axes.index(recording.microscope.across)]] * same
        groups = [
            Group("angles", columns("angle"), 2 * degree, 0.75 * degree, gauge=same),
            Group("jitter", shifts, width / 32, gauge=np.concatenate([moves, aside], -1)),
            drift,
            Group("span", columns("angle"), 10 * degree, degree, turned),
            *[Group("roll", columns("roll"), 3 * degree, 0.0, same)] * (len(axes) == 2),
            Group("axis", shifts, width / 8, 0.0, aside),
            Group("focus", columns("focus"), width * stack.pixel_size_m / 4, 0.0, same),
        ]
    else:
        assert stack.illumination is not None
        beams = columns("beam")
        cone = stack.illumination[recording.views, 1:].T[..., None]
        common = np.concatenate([each * same, cone], -1)
        groups = [
            Group("illumination", beams, 2 * degree, 0.6 * degree, gauge=common),
            Group("jitter", shifts, width / 32, gauge=moves),
            drift,
            Group("cone", beams, 0.05, 0.012, cone),
        ]
    groups += [
        Group("ramps", columns("ramp"), 3 / width),
        Group("offsets", columns("offset"), 3.0),
        *[Group("gains", columns("gain"), 1.0)] * (not stack.phase_only),
    ]
    return [group for group in groups if group.name in names]


def translations(recording: Recording) -> np.ndarray:
    """Return how each frame shifts as the sample moves along each of its own axes."""
    camera = recording.microscope.camera(
        Grid((1,) * recording.stack.field.ndim, recording.stack.pixel_size_m)
    )
    seen, beam = camera._rotation.mT.cpu().numpy(), camera._illumination.cpu().numpy()
    return (seen[:, 1:] - (beam[:, 1:] / beam[:, :1])[..., None] * seen[:, :1]).swapaxes(0, 1)


class LeastSquares:
    """The errors ``e`` that minimise ``Σ_views eᵀGe − 2bᵀe``, with each amount kept plausible.

    Args:
        columns: The entries of ``e``.
        gram: ``G``, ``(views, columns, columns)``, in units of the residual's variance.
    """

    def __init__(
        self, groups: Sequence[Group], columns: Sequence[Column], gram: np.ndarray
    ) -> None:
        self._groups, self._gram, count = groups, gram, len(gram)
        # Unknowns are in units of their sizes, and the entries of e run fastest.
        places = np.arange(count * len(columns)).reshape(count, -1).T
        scatter = sparse.eye_array(places.size, format="csc")
        effects, gauges = [sparse.csr_array((places.size, 1))], [sparse.csr_array((0, 1))]
        for group in groups:
            rows = places[[columns.index(column) for column in group.columns]].ravel()
            effects.append(scatter[:, rows] @ group.matrix(count) * group.size)
            ruled_out = np.zeros((effects[-1].shape[1], 0))
            if group.gauge is not None and group.gauge.size:
                # It leaves other groups their patterns, or together they could move the volume.
                others = [f.pattern for f in groups if f.columns == group.columns]
                taken = np.concatenate([group.gauge, *(p for p in others if p is not None)], -1)
                basis, sizes, _ = np.linalg.svd(taken.reshape(len(rows), -1), False)
                ruled_out = basis[:, sizes > 1e-3 * sizes[0]]
            gauges.append(sparse.csr_array(ruled_out.T))
        self._ends = np.cumsum([effect.shape[1] for effect in effects])
        self._effect = sparse.hstack(effects, format="csr")
        blocks = sparse.bsr_array((gram, np.arange(count), np.arange(count + 1)))
        normal = self._effect.T @ blocks @ self._effect + sparse.eye_array(self._ends[-1])
        gauge = sparse.block_diag(gauges, format="csr")
        system = sparse.block_array([[normal, gauge.T], [gauge, None]], format="csc")
        self._factors = splu(system, permc_spec="MMD_AT_PLUS_A")

    def __call__(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors, ``(views, columns)``, and the amounts that make them up."""
        right = np.zeros(self._factors.shape[0])
        right[: self._ends[-1]] = self._effect.T @ b.ravel()
        amounts = self._factors.solve(right)[: self._ends[-1]]
        return (self._effect @ amounts).reshape(b.shape), amounts

    def explained(self, b: np.ndarray) -> float:
        """Return by how much the best errors lower the sum of squares."""
        return float((self(b)[0] * b).sum())

    def amounts(self, b: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(self(b)[1], self._ends[:-1])[1:]
        return {f.name: part * f.size for f, part in zip(self._groups, parts, strict=True)}


def columns_of(groups: Sequence[Group]) -> list[Column]:
    return list(dict.fromkeys(column for group in groups for column in group.columns))

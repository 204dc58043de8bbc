"""A start for a clear sample whose phase is too strong to be found from an empty volume.

Such a sample bends light out of the pupil. Its images are dark there, and hardly tell one turn of
the phase from the next. A fit from nothing finds the outline, and leaves the inside hollow.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._recording import Recording
from bqnpm_torch.physics.grid import centred
from bqnpm_torch.recon._cost import Cost
from bqnpm_torch.recon._linear import typical
from bqnpm_torch.recon._state import State

# A strong phase leaves this share of the pixels below this amplitude, in the darkest of the images.
_DARK_SHARE, _DARK = 0.01, 0.42
# The delay through a ball's centre, in radians. Each turn of the phase has a best ball of its own.
_TURNS = (1.5, 7.0), (7.0, 14.0)
# So many views judge a ball, so many times in each search.
_VIEWS, _TRIALS = 4, 150
# A ball is a start if it leaves less than this loss. That of an empty volume is one half.
_MOST_LOSS = 0.32
# A sound volume has less than this share of its squared norm in voxels of under half its contrast.
_MOST_FAINT = 0.035


def casts_shadows(recording: Recording) -> bool:
    """Say whether some images are in part as dark as a strong phase makes them."""
    images = recording.fields().real.reshape(len(recording.views), -1)
    darkest = np.quantile(images[:, :: 1 + (images.shape[1] >> 12)], _DARK_SHARE, axis=1)
    return bool(np.quantile(darkest, 0.05) < _DARK)


def is_solid(x: Tensor) -> bool:
    """Say whether a volume is free of the haze and the specks in which a defeated fit ends."""
    size = x.abs()
    return bool(size[size < typical(x) / 2].square().sum() < _MOST_FAINT * size.square().sum())


def with_ball(cost: Cost, state: State, dim: np.ndarray) -> State:
    """Begin with a ball if one explains the images' shadows, and then use the ``dim`` ones too."""
    precision = state.precision + dim
    wider = state.but(views=np.flatnonzero(precision).tolist(), precision=precision)
    if not casts_shadows(cost.fitted(wider)):
        return state
    x, loss = _best_ball(cost, state.but(volume=state.volume.real))
    return wider.but(volume=x.to(state.volume)) if loss < _MOST_LOSS else state


def _best_ball(cost: Cost, state: State) -> tuple[Tensor, float]:
    """Return the uniform ball that fits best, and its loss."""
    from scipy import ndimage, optimize  # Slow to import, and seldom needed.

    misfit, grid, x = cost.misfit(state, _VIEWS), state.level.grid, state.volume
    # Lengths are in voxels. The sample lies where the images, taken together, are not even.
    axes = [grid.aspect * centred(len(x), x), *(centred(n, x) for n in x.shape[1:])]
    fitted = cost.fitted(state)
    pixel = fitted.stack.pixel_size_m / grid.voxel_size_m
    place = ndimage.center_of_mass(np.square(fitted.fields().real - 1).mean(0))
    middle = pixel * (np.array(place) - (np.array(fitted.pixels) - 1) / 2)
    widest, deepest = min(fitted.pixels) * pixel / 2, len(x) * grid.aspect / 4

    def ball(delay: float, radius: float, *centre: float) -> Tensor:
        places = torch.meshgrid([a - c for a, c in zip(axes, centre, strict=True)], indexing="ij")
        depth = radius + 0.5 - torch.stack(places).square().sum(0).sqrt()
        return depth.clamp_(0, 1) * (delay * misfit.acquisition.wavenumber / max(radius, 1))

    def loss(values: Sequence[float]) -> float:
        return float(misfit.per_view(ball(*values)).mean())

    def search(delays: Sequence[float]) -> "optimize.OptimizeResult":
        bounds = delays, (widest / 8, widest), (-deepest, deepest)
        rough = optimize.direct(
            lambda some: loss([*some, *middle]), bounds, maxfun=_TRIALS, locally_biased=False
        )
        start = np.array([*rough.x, *middle])
        steps = np.diag([1, *[start[1] / 12] * (x.ndim + 1)])
        options = {"maxfev": _TRIALS // 2, "initial_simplex": [start, *start + steps]}
        return optimize.minimize(loss, start, method="Nelder-Mead", options=options)

    turns = [*_TURNS, (-_TURNS[0][1], -_TURNS[0][0])] if cost.lowest(state) < 0 else _TURNS
    found = min(map(search, turns), key=lambda each: each.fun)
    return ball(*found.x), found.fun

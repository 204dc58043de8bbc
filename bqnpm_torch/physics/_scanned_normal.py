"""The Born model's normal operator under a scanned beam, where it can be inverted exactly."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from bqnpm_torch.physics._numerics.tensors import cis, outer
from bqnpm_torch.physics._numerics.toeplitz import InverseToeplitz, Toeplitz
from bqnpm_torch.physics.camera import Camera, _spread

# Frequencies times views or slices that are worked on together, so that they stay in a CPU's cache.
_AT_ONCE = 1 << 18


class ScannedNormal:
    """Approximates ``Σ_l count_l · weight_l · A_lᴴ A_l`` for a camera's Born operators ``A_l``.

    The volume is taken to repeat sideways. Its lateral frequencies then do not mix, and each has
    one Toeplitz matrix along z.

    Attributes:
        mean: The mean of the operator's diagonal.
    """

    def __init__(self, camera: Camera, weights: Tensor, absorbing: bool = False) -> None:
        self._camera, self._weights, self._absorbing = camera, weights, absorbing
        self._across, self._axes = camera.grid.shape[1:], tuple(range(1, camera.grid.ndim))
        self._all = tuple((weights > 0).long().tolist())
        lattice = torch.arange(math.prod(self._across), device=weights.device).view(self._across)
        axes = tuple(range(lattice.ndim))
        self._opposite = lattice.flip(axes).roll([1] * len(axes), axes).flatten()
        power = torch.zeros_like(self._opposite, dtype=weights.dtype)
        for places, powers, _ in self._waves(self._all):
            power.index_add_(0, places, powers)
        self.mean = float(power.mean())
        # To a real volume, opposite frequencies are the same, and its transform holds half of them.
        held = lattice if absorbing else lattice[..., : self._across[-1] // 2 + 1]
        self._spectrum, held = held.shape, held.flatten()
        # Up to half of those lie beyond every view's pupil, and need no matrix.
        self._seen = (power if absorbing else power + power[self._opposite])[held].nonzero()[:, 0]
        self._column = torch.full_like(self._opposite, -1)
        self._column[held[self._seen]] = torch.arange(len(self._seen), device=weights.device)
        self._products: dict[tuple[int, ...], Toeplitz] = {}
        self._inverse: tuple[float, InverseToeplitz] | None = None

    @functools.cached_property
    def _lags(self) -> Tensor:
        return self._lags_of(self._all, self._camera.grid.shape[0])

    def thinner(self, slices: int) -> Self:
        """Return the operator on so many consecutive slices."""
        other = copy.copy(self)
        other._lags, other._products, other._inverse = self._lags[:slices], {}, None
        return other

    def __call__(self, x: Tensor, counts: Tensor | None = None) -> Tensor:
        """``counts`` holds one whole number per view; by default ones. Each set is kept."""
        key = self._all if counts is None else tuple(counts.tolist())
        if key not in self._products:
            lags = self._lags if key == self._all else self._lags_of(key, len(self._lags))
            self._products[key] = Toeplitz(lags)
        return self._per_frequency(self._products[key], 0.0, x)

    def solve(self, x: Tensor, shift: float) -> Tensor:
        """Apply the inverse of the operator of all views plus ``shift`` times the identity."""
        if self._inverse is None or self._inverse[0] != shift:
            self._inverse = shift, InverseToeplitz(self._lags, shift)
        return self._per_frequency(self._inverse[1], 1 / shift, x)

    def _per_frequency(
        self, matrices: Toeplitz | InverseToeplitz, beyond: float, x: Tensor
    ) -> Tensor:
        """Apply the ``matrices`` to the frequencies that are seen, and a factor to those beyond."""
        fft = torch.fft
        there, back = (fft.fftn, fft.ifftn) if self._absorbing else (fft.rfftn, fft.irfftn)
        step = max(1, _AT_ONCE // x[0].numel()) if x.is_cpu else len(x)
        columns, result = self._lags.new_empty(self._lags.shape), torch.empty_like(x)
        for slab, rows in zip(x.split(step), columns.split(step), strict=True):
            torch.index_select(there(slab, dim=self._axes).flatten(1), 1, self._seen, out=rows)
        columns = matrices(columns).sub_(columns, alpha=beyond)
        spectra = columns.new_zeros(min(step, len(x)), *self._spectrum)
        for slab, rows, out in zip(
            x.split(step), columns.split(step), result.split(step), strict=True
        ):
            spectra[: len(rows)].flatten(1).index_copy_(1, self._seen, rows)
            change = back(spectra[: len(rows)], s=self._across, dim=self._axes)
            torch.add(change, slab, alpha=beyond, out=out)
        return result

    def _lags_of(self, counts: tuple[int, ...], slices: int) -> Tensor:
        lags = self._weights.new_zeros(
            slices, len(self._seen), dtype=self._weights.dtype.to_complex()
        )
        for places, powers, phases in self._waves(counts):
            if not self._absorbing:
                places, phases = (
                    torch.cat([places, self._opposite[places]]),
                    torch.cat([phases, -phases]),
                )
                powers = powers.repeat(2) / 2
            columns = self._column[places]
            columns, powers, phases = (t[columns >= 0] for t in (columns, powers, phases))
            term, step = powers.to(lags.dtype), cis(phases)
            for lag in lags:
                lag.index_add_(0, columns, term)
                term *= step
        return lags

    def _waves(self, counts: tuple[int, ...]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the lateral frequencies that views see, their weights and phases per slice."""
        camera, grid = self._camera, self._camera.grid
        weights = self._weights * self._weights.new_tensor(counts)
        weights *= grid.aspect**2 / (4 * math.prod(camera._widths))
        steps = [
            2 * math.pi * torch.fft.fftfreq(n, dtype=weights.dtype, device=weights.device)
            for n in self._across
        ]
        finest = math.pi * grid.voxel_size_m / camera.pixel_size_m * (1 + 1e-6)
        sampled = outer([step.abs() <= finest for step in steps])
        for views in weights.nonzero()[:, 0].split(max(1, _AT_ONCE // sampled.numel())):
            beams = camera._illumination[views]
            across = [step + beams[:, axis, None] for axis, step in enumerate(steps, 1)]
            square = torch.stack(_spread(across)).square_().sum(0).flatten(1)
            seen = (square <= camera._radius**2 * (1 + 1e-6)) & sampled.flatten()
            view, place = seen.nonzero().unbind(1)
            axial = (camera.wavenumber**2 - square[view, place]).sqrt_()
            yield (
                place,
                weights[views][view] / axial.square(),
                (axial - beams[view, 0]) * grid.aspect,
            )

"""Carrying a scattered wave from slice to slice. Lengths are in voxels across the beam.

Fields are divided by the incident wave, so the slices need resolve only the sample. The lateral
spectrum ``U`` of the scattered wave then follows, from the sources ``q`` of each slice,

    U⁺ = a·U + b·U⁻ + c·fft(q),        q = strength · (1 + ifft(U)).
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from bqnpm_torch._device import indices
from bqnpm_torch.physics._numerics.tensors import cis, next_fast_len, per_view
from bqnpm_torch.physics.grid import Grid

# Slices are widened, or light that leaves one side would enter the other. In 2D it fades slowly.
# In 3D less will do along an axis towards which the beam leans by less than this tangent.
_PADDING_2D, _PADDING, _UPRIGHT_PADDING, _UPRIGHT = 2.5, 1.5, 1.25, 0.4
# Waves at a smaller cosine to the axis are damped, as their weight 1 / k_z grows without bound.
_GRAZING = 0.3
# Near a phase of π per slice, a wave and its reflection cannot be told apart.
_THIN_RAD = 2.4


def axis_groups(vectors: Tensor, grid: Grid) -> list[Tensor]:
    """Group the places of those wave vectors that are propagated along one axis, equally padded."""
    ways = [_way(vector, grid) for vector in vectors.tolist()]
    groups = ([i for i, other in enumerate(ways) if other == way] for way in sorted(set(ways)))
    return [indices(group, vectors.device) for group in groups]


def _way(vector: list[float], grid: Grid) -> tuple[int, tuple[float, ...]]:
    axis = 0 if grid.aspect != 1 else max(range(grid.ndim), key=lambda a: abs(vector[a]))
    if grid.ndim == 2:
        return axis, (_PADDING_2D,)
    upright = (abs(k) < _UPRIGHT * abs(vector[axis]) for a, k in enumerate(vector) if a != axis)
    return axis, tuple(_UPRIGHT_PADDING if it else _PADDING for it in upright)


class SplitStep:
    """The propagation of a batch of plane waves. Its volumes are ``(slices, views, *across)``."""

    def __init__(self, grid: Grid, wavenumber: float, vectors: Tensor) -> None:
        listed = vectors.tolist()
        self._axis, paddings = _way(listed[0], grid)
        backwards = [vector[self._axis] < 0 for vector in listed]
        self._order = range(grid.shape[self._axis])[:: -1 if backwards[0] else 1]
        # Views that go the other way than the first get their slices in reverse.
        self._reversed = [i for i, other in enumerate(backwards) if other != backwards[0]]
        self._thickness = depth = grid.aspect
        self._thin = wavenumber * depth <= _THIN_RAD
        others = [axis for axis in range(grid.ndim) if axis != self._axis]
        # Along a thin grid, light strays sideways by far more than the grid's own width.
        length = grid.shape[self._axis] if depth == 1 else 0
        sizes = zip(paddings, (grid.shape[a] for a in others), strict=True)
        widths = (n + (padding - 1) * max(n, length) for padding, n in sizes)
        self._padded = [next_fast_len(math.ceil(width), True) for width in widths]
        square = vectors.new_zeros(len(vectors), *self._padded)
        for place, (axis, n) in enumerate(zip(others, self._padded, strict=True), 1):
            across = 2 * math.pi * torch.fft.fftfreq(n, dtype=square.dtype, device=square.device)
            shape = [n if a == place else 1 for a in range(square.ndim)]
            square += (across.view(shape) + per_view(vectors[:, axis], square)) ** 2
        self._axial = incident = per_view(vectors[:, self._axis].abs(), square)
        axial = (wavenumber**2 - square).clamp_(min=0).sqrt_()
        kept = (axial / (_GRAZING * wavenumber)).clamp_(max=1).mul_(math.pi / 2).sin_().square_()
        lag = kept * cis(-incident * depth)
        if self._thin:
            sinc = depth**2 * torch.sinc(axial * (depth / math.pi))
            self._a, self._b, self._c = 2 * (axial * depth).cos() * lag, -lag * lag, -sinc * lag
        else:
            self._a = lag * cis(axial * depth)
            self._c = self._a * (0.5j * depth / axial.clamp(min=_GRAZING * wavenumber))

    def to_grid(self, volumes: Tensor) -> Tensor:
        return self._turned(volumes).movedim(0, self._axis + 1)

    def from_grid(self, volumes: Tensor) -> Tensor:
        return self._turned(volumes.movedim(self._axis + 1, 0).contiguous())

    def strength(self, x: Tensor) -> Tensor:
        """Return what stands for ``x`` so that a uniform slab has its exact wave number."""
        k, depth = self._axial, self._thickness
        half = self._gain(x).mul_(depth / 2)
        if self._thin:  # cos κ − cos(κ + δ), as a product, which does not cancel.
            return (
                (half + k * depth).sin_().mul_(half.sin_()).mul_(4 * k / depth / (k * depth).sin())
            )
        return _exp_i(half).mul_(half.sin_()).mul_(4 * k / depth)

    def slope(self, x: Tensor) -> Tensor:
        """Return the derivative of :meth:`strength`."""
        k, depth = self._axial, self._thickness
        inside = (self._sliced(x) + k * k).sqrt_() if x.is_complex() else self._gain(x).add_(k)
        if self._thin:
            return (inside * depth).sin_().div_(inside).mul_(k / (k * depth).sin())
        return _exp_i((inside - k).mul_(depth)).mul_(k / inside)

    def forward(self, strength: Tensor) -> Tensor:
        """Return ``u / u_in``."""
        ones = torch.ones_like(strength, dtype=strength.dtype.to_complex())
        return self._run(strength, ones, self._order, torch.fft.fftn, torch.fft.ifftn)

    def backward(self, strength: Tensor, fields: Tensor) -> Tensor:
        """Add, in place, what the transposed propagation scatters out of ``fields``."""
        return self._run(strength, fields, self._order[::-1], torch.fft.ifftn, torch.fft.fftn)

    def _run(
        self, strength: Tensor, fields: Tensor, order: Iterable[int], to: Callable, back: Callable
    ) -> Tensor:
        now, before, wide = (fields.new_zeros(self._a.shape) for _ in range(3))
        within, axes = tuple(map(slice, fields.shape[1:])), tuple(range(1, wide.ndim))
        sources, slices, strengths = wide[within], fields.unbind(), strength.unbind()
        for z in order:
            torch.mul(slices[z].add_(back(now, dim=axes)[within]), strengths[z], out=sources)
            if self._thin:
                now, before = before.mul_(self._b).addcmul_(self._a, now), now
            else:
                now.mul_(self._a)
            now.addcmul_(self._c, to(wide, dim=axes))
        return fields

    def _sliced(self, x: Tensor) -> Tensor:
        sliced = x.movedim(self._axis, 0).contiguous()[:, None]
        if self._reversed:
            sliced = self._turned(sliced.expand(-1, len(self._axial), *sliced.shape[2:]))
        return sliced

    def _turned(self, volumes: Tensor) -> Tensor:
        if not self._reversed:
            return volumes
        turned = volumes.clone(memory_format=torch.contiguous_format)
        places = indices(self._reversed, volumes.device)
        turned[:, places] = volumes[:, places].flip(0)
        return turned

    def _gain(self, x: Tensor) -> Tensor:
        """Return ``δ = √(κ² + x) − κ``, by which the sample adds to the axial wave number."""
        k, x = self._axial, self._sliced(x)
        inside = x + k * k
        if not x.is_complex():  # A wave that is totally reflected is beyond this model.
            inside.clamp_(min=1e-4 * float(k.min()) ** 2)
        return torch.div(x, inside.sqrt_().add_(k))


def _exp_i(phase: Tensor) -> Tensor:
    return cis(phase.real).mul_(phase.imag.neg().exp_()) if phase.is_complex() else cis(phase)

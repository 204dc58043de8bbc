"""The multi-slice model for thick slices, at the cost of their Fourier transforms alone."""

import functools
import math

import torch
from torch import Tensor

from bqnpm_torch.errors import InputError
from bqnpm_torch.physics._march import March
from bqnpm_torch.physics._numerics.tensors import accumulate, cis, concatenate, per_view, sum_views
from bqnpm_torch.physics._numerics.view_cache import ViewCache
from bqnpm_torch.physics.camera import Camera, _spread
from bqnpm_torch.physics.model import ScatteringModel

# Waves at a smaller cosine to the axis are damped, as their weight 1 / k_z grows without bound.
_GRAZING = 0.3
# On a CPU, the slices of a batch of views stay in cache.
_BATCH_PIXELS = 1 << 15
# A batch shares the cost of setting up the kernel, while the fields that it
# keeps for the gradient still fit the last cache.
_BATCH_VOXELS = 1 << 21
# A call with more than a batch and more voxels than this keeps nothing, and marches again.
_KEPT_VOXELS = 1 << 25


def period_in_voxels(camera: Camera) -> tuple[int, ...] | None:
    """Return the camera's period, if it is a whole number of voxels and holds the volume."""
    period = tuple(round(width) for width in camera._widths)
    sizes = zip(period, camera._widths, camera.grid.shape[1:], strict=True)
    return period if all(abs(n - width) < 1e-3 and n >= m for n, width, m in sizes) else None


class BeamPropagation(ScatteringModel):
    """Phase screens under a scanned beam, as periodic as the camera's image.

    The wave that leaves the last screen then is the camera's data, so no slice is padded and no
    detector is summed. Lengths are in voxels, and fields are divided by the incident wave, whose
    axial wave number is ``κ``. With ``t = exp(i·depth·(√(κ² + x) − κ))``, to second order in ``x``,
    each screen takes the scattered spectrum to

        U⁺ = carry · (U + κ / k_z · fft((t − 1) · (1 + ifft U))).
    """

    acquisition: Camera

    def __init__(self, acquisition: Camera) -> None:
        super().__init__(acquisition)
        if (period := period_in_voxels(acquisition)) is None:
            raise InputError("the camera's period must be a whole number of voxels")
        self._period = period
        self._axes = tuple(range(1, acquisition.grid.ndim))
        self._within = (slice(None), *map(slice, acquisition.grid.shape[1:]))
        self._exit_cache = ViewCache()

    @property
    def batch_size(self) -> int:
        if self.acquisition.device.type != "cpu":
            return super().batch_size
        if march := self._march():
            return march.together * max(1, 2 * _BATCH_VOXELS // math.prod(march.kept_shape))
        return max(1, _BATCH_PIXELS // math.prod(self._period))

    def _march(self) -> March | None:
        return March.of(self.acquisition, self._period, _GRAZING)

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        march, batches, kept = self._march(), views.split(self.batch_size), []
        voxels = math.prod(march.kept_shape) // (2 * march.together) if march else 2 * x.numel()
        keep = keep and (len(batches) == 1 or len(views) * voxels <= _KEPT_VOXELS)
        volume = _parts(x) if march else x

        def predict(batch: Tensor) -> Tensor:
            data, fields = self._forward(march, volume, batch, keep)
            kept.extend(fields)
            return data

        data = concatenate(map(predict, batches), len(views))
        # The backward pass must read the fields as they were written, whatever has changed since.
        layout = torch.tensor([bool(march), len(batches[0])], device="cpu")
        return data, [layout, *kept] if keep else []

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        march, size = self._march(), self.batch_size
        kept = kept[1:] if kept and kept[0].tolist() == [bool(march), min(size, len(views))] else []
        batches = list(zip(views.split(size), data.split(size), strict=True))
        volume, each = _parts(x) if march else x, len(kept) // len(batches)

        def fields(i: int) -> list[Tensor]:
            some = kept[i * each : (i + 1) * each]
            return some or self._forward(march, volume, batches[i][0], True)[1]

        if march is None:
            return accumulate(
                self._transposed_in_torch(x, part, fields(i)) for i, (_, part) in enumerate(batches)
            )
        gradient = torch.zeros_like(volume)
        for i, (batch, part) in enumerate(batches):
            places, factor, behind = fields(i)
            adjoint = (part * factor).conj_physical_().contiguous()
            march.run(volume, batch, places, adjoint, behind, gradient)
            del behind
        return torch.complex(gradient[0], -gradient[1]) if x.is_complex() else gradient[0]

    def _forward(
        self, march: March | None, volume: Tensor, views: Tensor, keep: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the data of one batch and, if ``keep``, what its gradient needs."""
        compute, geometry = functools.partial(self._exit, march), self.acquisition._geometry()
        index, factor = self._exit_cache.get(compute, views, geometry, march and march.lanes)
        if march is None:
            return self._forward_in_torch(volume, views, index, factor, keep)
        data = factor.new_empty(factor.shape)
        calls = math.ceil(len(views) / march.together)
        behind = volume.new_empty(calls, *march.kept_shape) if keep else None
        march.run(volume, views, index, data, behind)
        return data.mul_(factor), [] if behind is None else [index, factor, behind]

    def _forward_in_torch(
        self, x: Tensor, views: Tensor, index: Tensor, factor: Tensor, keep: bool
    ) -> tuple[Tensor, list[Tensor]]:
        carry, launch, linear, square = terms = self._terms(views)
        spectrum, wide, kept = torch.zeros_like(carry), torch.zeros_like(carry), []
        for layer in x:
            phase = torch.addcmul(linear, square, layer).mul_(layer)
            screen = cis(phase.real.contiguous())
            if phase.is_complex():
                torch.view_as_real(screen).mul_(phase.imag.neg().exp_()[..., None])
            screen -= 1
            field = torch.fft.ifftn(spectrum, dim=self._axes)[self._within].add_(1)
            sources = torch.mul(screen, field, out=wide[self._within])
            spectrum.mul_(carry).addcmul_(launch, torch.fft.fftn(wide, dim=self._axes))
            if keep:
                kept += [screen, field.add_(sources)]
        data = spectrum.flatten(1).gather(1, index).view_as(factor) * factor
        return data, [*kept, *terms, index, factor] if keep else []

    def _transposed_in_torch(self, x: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        carry, launch, linear, square, index, factor = kept[-6:]
        spectrum, wide, total = torch.zeros_like(carry), torch.zeros_like(carry), []
        spectrum.view(len(data), -1).scatter_add_(1, index, (data * factor).flatten(1))
        for z in reversed(range(len(x))):
            screen, behind = kept[2 * z : 2 * z + 2]
            back = torch.fft.fftn(spectrum * launch, dim=self._axes)[self._within]
            torch.mul(screen, back, out=wide[self._within])
            spectrum.mul_(carry).add_(torch.fft.ifftn(wide, dim=self._axes))
            slope = torch.addcmul(1j * linear, 2j * square, x[z])
            total.append(sum_views(slope.mul_(back).mul_(behind)))
        return torch.stack(total[::-1])

    def _terms(self, views: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the factors on ``U`` and on the sources, and on ``x`` and ``x²`` in the phase."""
        camera = self.acquisition
        k, depth, beams = camera.wavenumber, camera.grid.aspect, camera._illumination[views]
        steps = [torch.fft.fftfreq(n, dtype=beams.dtype, device=beams.device) for n in self._period]
        across = [2 * math.pi * step + beams[:, a, None] for a, step in enumerate(steps, 1)]
        square = torch.stack(_spread(across)).square_().sum(0)
        axial, incident = (k**2 - square).clamp_(min=0).sqrt_(), per_view(beams[:, 0], square)
        kept = (axial / (_GRAZING * k)).clamp_(max=1).mul_(math.pi / 2).sin_().square_()
        carry = kept * cis((axial - incident) * depth)
        launch = carry * (incident / axial.clamp(min=_GRAZING * k))
        return carry, launch, depth / (2 * incident), -depth / (8 * incident**3)

    def _exit(self, march: March | None, views: Tensor) -> tuple[Tensor, Tensor]:
        """Return each datum's place in the last spectrum, and the factor back to the centre."""
        camera = self.acquisition
        grid, pupil = camera.grid, camera._pupil(views)
        lag = pupil.axial - per_view(camera._illumination[views, 0], pupil.axial)
        phase = lag * (-grid.aspect * (grid.shape[0] + 1) / 2)
        index = torch.zeros_like(lag, dtype=torch.long)
        for n, m, h in zip(self._period, grid.shape[1:], _spread(pupil.harmonics), strict=True):
            phase = phase + h * (math.pi * (m - 1) / n)
            index = index * n + h.long() % n
        index, factor = index.flatten(1), cis(phase) * (pupil.weight > 0)
        if march:
            return march.places(index).contiguous(), factor
        return index, factor / math.prod(self._period)


def _parts(x: Tensor) -> Tensor:
    """Stack the real part and the imaginary, if there is one, as the kernel reads them."""
    return torch.stack([x.real, x.imag]) if x.is_complex() else x.resolve_neg().contiguous()[None]

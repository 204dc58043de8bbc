"""Multiple scattering."""

import itertools
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.physics._numerics.coarse import CoarseGrid
from bqnpm_torch.physics._numerics.krylov import KrylovResult, bicgstab
from bqnpm_torch.physics._numerics.split_step import SplitStep
from bqnpm_torch.physics._numerics.tensors import (
    accumulate,
    concatenate,
    norms,
    per_view,
    store,
    sum_views,
)
from bqnpm_torch.physics.acquisition import Acquisition
from bqnpm_torch.physics.camera import Camera
from bqnpm_torch.physics.green import Green
from bqnpm_torch.physics.grid import _check_cubic, check_positive
from bqnpm_torch.physics.model import ScatteringModel

# A coarse grid must be at least this much coarser to repay the transfers.
_WORTHWHILE_SPACING = 1.2
# A cold solve overshoots its tolerance. A warm one would linger just under it, with an error that
# lags behind x and slows an optimizer down, so it is held to this share.
_WARM_TOLERANCE = 0.3
# The wavelengths across a volume from which a multi-slice guess saves more than it costs.
_GUESSED_WAVELENGTHS = 14


class _Potential(NamedTuple):
    """The unknown as complex numbers, on the volume's grid and on the solver's."""

    fine: Tensor
    solver: Tensor


class LippmannSchwinger(ScatteringModel):
    """``y = P G (x·u)``, where the total field solves ``u = u_in + G (x·u)``.

    The gradient is implicit. ``G`` is symmetric, so the adjoint field solves the same equation
    with the detector as the source; no iteration is stored. A solve that misses ``tol`` raises
    a :class:`~bqnpm_torch.errors.ConvergenceWarning` and is counted in ``work``.

    Under a camera, solves on a wide 3D volume's own grid start from the multi-slice model's field.

    Args:
        tol: Residual of each solve, relative to its incident field. The gradient's error is
            about as large.
        max_iter: The most BiCGSTAB iterations per solve.
        samples_per_wavelength: Solve for the scattered wave on a grid of this density, if that
            is coarser than the volume's. Sources and data still come from every voxel. The gradient
            then approximates that of the full model, a few times less closely than the data do.
            Three or four suit a camera; data scattered backwards need five. ``None`` solves on the
            volume's own grid.
        max_stored_bytes: Memory for the fields that one call keeps for its backward pass, which
            solves again for the rest.
        warm_start_bytes: Memory for each view's latest scattered wave on the solver's grid, from
            which its next solve starts; views that do not fit start cold. Results then depend,
            within ``tol``, on the calls before.
    """

    _previous: Tensor

    def __init__(
        self,
        acquisition: Acquisition,
        *,
        tol: float = 1e-3,
        max_iter: int = 500,
        samples_per_wavelength: float | None = None,
        max_stored_bytes: int = 1 << 27,
        warm_start_bytes: int = 0,
    ) -> None:
        super().__init__(acquisition)
        _check_cubic(acquisition.grid, "Lippmann-Schwinger")
        check_positive(tol=tol, max_iter=max_iter)
        if samples_per_wavelength is not None:
            check_positive(samples_per_wavelength=samples_per_wavelength)
        self.tol, self.max_iter, self.max_stored_bytes = tol, max_iter, max_stored_bytes
        shape, k, dtype = acquisition.grid.shape, acquisition.wavenumber, acquisition.dtype
        density = 2 * math.pi / k
        if min(density, samples_per_wavelength or math.inf) <= 2:
            raise InputError(
                f"the grid is too coarse for the wavelength: Lippmann-Schwinger needs more than 2 "
                f"samples per wavelength in the medium, and has "
                f"{min(density, samples_per_wavelength or math.inf):.3g}; use smaller voxels"
            )
        spacing = density / (samples_per_wavelength or density)
        coarse = CoarseGrid(shape, spacing, k, dtype) if spacing >= _WORTHWHILE_SPACING else None
        self._coarse = coarse
        self._green = coarse.green if coarse else Green(shape, k, dtype)
        wide = len(shape) == 3 and min(shape) >= _GUESSED_WAVELENGTHS * density
        self._guesses = wide and coarse is None and isinstance(acquisition, Camera)
        fitting = max(0, int(warm_start_bytes)) // (
            2 * dtype.itemsize * math.prod(self._green.shape)
        )
        previous = min(fitting, acquisition.n_views), *self._green.shape, 2
        store(self, dtype, _previous=torch.zeros(previous, dtype=dtype, device="cpu"))
        self.to(acquisition.device)

    @torch.no_grad()
    def total_field(self, x: Tensor, incident: Tensor) -> Tensor:
        """Return ``u`` for a batch of incident fields, ``(views, *grid.shape)``."""
        return self._solve(self._potential(x), incident)

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        potential = self._potential(x)
        batch_bytes = min(self.batch_size, len(views)) * potential.fine.nbytes
        room = self.max_stored_bytes // batch_bytes if keep else 0
        fields: list[Tensor] = []

        def data(batch: Tensor) -> Tensor:
            field = self._illuminate(potential, batch)
            if len(fields) < room:
                fields.append(field)
            return self.acquisition.detect(potential.fine * field, batch)

        joined = concatenate(map(data, views.split(self.batch_size)), len(views))
        return joined, [*potential, *fields]

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        potential, fields = _Potential(*kept[:2]), kept[2:]

        def term(i: int, batch: Tensor, part: Tensor) -> Tensor:
            field = fields[i] if i < len(fields) else self._illuminate(potential, batch)
            emitted = self.acquisition.emit(part, batch)
            guess = self._guess(potential, batch, emitted)
            return sum_views(self._solve(potential, emitted, guess=guess).mul_(field))

        batches = views.split(self.batch_size), data.split(self.batch_size)
        return accumulate(map(term, itertools.count(), *batches))

    def _potential(self, x: Tensor) -> _Potential:
        fine = x.to(x.dtype.to_complex())
        return _Potential(
            fine, self._coarse.restrict(x[None])[0].to(fine) if self._coarse else fine
        )

    def _illuminate(self, x: _Potential, views: Tensor) -> Tensor:
        guess = None if len(self._previous) else self._guess(x, views)
        return self._solve(x, self.acquisition.incident(views), views, guess)

    def _guess(self, x: _Potential, views: Tensor, emitted: Tensor | None = None) -> Tensor | None:
        """Guess the wave that the beams scatter, or else what the detector has ``emitted``."""
        camera, guesses = self.acquisition, []
        if not (self._guesses and isinstance(camera, Camera)):
            return None
        potential = x.fine if x.fine.imag.any() else x.fine.real
        for i, view in enumerate(views.split(1)):
            steps = SplitStep(camera.grid, camera.wavenumber, camera._incident_vectors(view))
            strength, beam = steps.strength(potential), camera.incident(view)
            # The propagation gets the sources x·u right, and through them the far field.
            gain = torch.where(potential == 0, 1, steps.to_grid(strength) / potential)
            if emitted is None:
                guesses.append(beam.mul_(steps.to_grid(steps.forward(strength)).mul_(gain).sub_(1)))
            else:
                total = steps.to_grid(steps.backward(strength, steps.from_grid(emitted[i] * beam)))
                guesses.append(beam.conj_physical_().mul_(total.mul_(gain)).sub_(emitted[i]))
        guess = torch.cat(guesses)
        # A sample far beyond the multi-slice model can make it blow up.
        sane = norms(guess) <= 3 * (
            math.sqrt(x.fine.numel()) if emitted is None else norms(emitted)
        )
        return torch.where(per_view(sane, guess), guess, 0)

    def _solve(
        self,
        x: _Potential,
        incident: Tensor,
        views: Tensor | None = None,
        guess: Tensor | None = None,
    ) -> Tensor:
        """Return the total field; from a warm start if it is that of ``views``."""
        coarse = self._coarse
        sources = coarse.restrict(x.fine * incident) if coarse else x.fine * incident
        threshold = self.tol * math.sqrt(x.solver.numel() / x.fine.numel()) * norms(incident)
        if views is None or len(self._previous) == 0:
            scattered = self._scattered(x.solver, sources, threshold, guess).x
        else:
            scattered = self._scattered_again(x.solver, sources, threshold, views)
        return (coarse.interpolate(scattered) if coarse else scattered).add_(incident)

    def _scattered_again(
        self, x: Tensor, sources: Tensor, threshold: Tensor, views: Tensor
    ) -> Tensor:
        previous = torch.view_as_complex(self._previous)
        fits = views < len(previous)
        start = torch.zeros_like(sources)
        start[fits] = previous[views[fits]]
        threshold = torch.where(norms(start) > 0, _WARM_TOLERANCE * threshold, threshold)
        result = self._scattered(x, sources, threshold, start)
        # A failed solve must not spoil the next one.
        previous[views[fits]] = torch.where(per_view(result.converged, start), result.x, 0)[fits]
        return result.x

    def _scattered(
        self, x: Tensor, sources: Tensor, threshold: Tensor, start: Tensor | None = None
    ) -> KrylovResult:
        """Solve ``w − G (x·w) = G q`` for the wave that the sources ``q`` set off."""

        def operator(w: Tensor) -> Tensor:
            return w - self._green(x * w)

        if start is None:
            result = bicgstab(operator, self._green(sources), threshold, self.max_iter)
        else:
            residual = self._green(sources.addcmul(x, start)).sub_(start)
            # The wave outside the sample scatters no further, so it follows from that inside.
            inside = (x != 0).to(x.dtype.to_real()) if self._guesses else None
            if inside is not None:  # As accurate as with the residual's beam through the volume.
                threshold = threshold * inside.mean() ** (1 / 6)
            result = bicgstab(operator, residual, threshold, self.max_iter, inside)
            result.x.add_(start)
        self._record(result)
        return result

    def _record(self, result: KrylovResult) -> None:
        if self._coarse:
            self.work.coarse_convolutions += len(result.x) + result.products
        else:
            self.work.convolutions += len(result.x) + result.products
        if failures := int((~result.converged).sum()):
            self.work.unconverged_solves += failures
            warnings.warn(
                f"a Lippmann-Schwinger solve did not converge to {self.tol:g} in {self.max_iter} "
                "iterations: the sample scatters very strongly, or x has diverged",
                ConvergenceWarning,
                stacklevel=2,
            )

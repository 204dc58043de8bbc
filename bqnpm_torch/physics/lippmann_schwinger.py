"""Multiple scattering."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from bqnpm_torch.errors import ConvergenceWarning, InputError
from bqnpm_torch.physics._coarse import CoarseGrid
from bqnpm_torch.physics._tensors import norms
from bqnpm_torch.physics.acquisition import Acquisition
from bqnpm_torch.physics.green import Green
from bqnpm_torch.physics.grid import check_positive
from bqnpm_torch.physics.krylov import bicgstab
from bqnpm_torch.physics.model import ScatteringModel

# A coarse grid must be at least this much coarser to repay the transfers.
_WORTHWHILE_SPACING = 1.2


class LippmannSchwinger(ScatteringModel):
    """``y = P G (x·u)``, where the total field solves ``u = u_in + G (x·u)``.

    The gradient is implicit. ``G`` is symmetric, so the adjoint field solves the same equation
    with the detector as the source; no iteration is stored. A solve that misses ``tol`` raises
    a :class:`~bqnpm_torch.errors.ConvergenceWarning` and is counted in ``work``.

    Args:
        tol: Residual of each solve, relative to its incident field. The gradient's error is
            about twice this.
        max_iter: The most BiCGSTAB iterations per solve.
        samples_per_wavelength: Solve for the scattered wave on a grid of this density, if that
            is coarser than the volume's. Sources and data still come from every voxel. ``None``
            solves on the volume's own grid.
        max_stored_bytes: Memory for the fields that one call keeps for its backward pass, which
            solves again for the rest.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        *,
        tol: float = 1e-3,
        max_iter: int = 500,
        samples_per_wavelength: float | None = None,
        max_stored_bytes: int = 1 << 27,
    ) -> None:
        super().__init__(acquisition)
        check_positive(tol=tol, max_iter=max_iter)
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
        self.to(acquisition.device)

    @torch.no_grad()
    def total_field(self, x: Tensor, incident: Tensor) -> Tensor:
        """Return ``u`` for a batch of incident fields, ``(views, *grid.shape)``."""
        return self._solver(x)(incident)

    def _predict(self, x: Tensor, views: Tensor, keep: bool) -> tuple[Tensor, list[Tensor]]:
        solve, acquisition = self._solver(x), self.acquisition
        data, fields = [], []
        room = self.max_stored_bytes if keep else 0
        for batch in views.split(self.batch_size):
            field = solve(acquisition.incident(batch))
            data.append(acquisition.detect(x * field, batch))
            room -= field.nbytes
            if room >= 0:
                fields.append(field)
        return torch.cat(data), fields

    def _transposed(self, x: Tensor, views: Tensor, data: Tensor, kept: list[Tensor]) -> Tensor:
        solve, acquisition = self._solver(x), self.acquisition
        total = data.new_zeros(x.shape)
        batches = zip(views.split(self.batch_size), data.split(self.batch_size), strict=True)
        for i, (batch, part) in enumerate(batches):
            field = kept[i] if i < len(kept) else solve(acquisition.incident(batch))
            product = solve(acquisition.emit(part, batch)).mul_(field)
            total += product[0] if len(product) == 1 else product.sum(0)
        return total

    def _solver(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from incident to total fields for this potential."""
        coarse, complex_dtype = self._coarse, x.dtype.to_complex()
        on_solver_grid = (coarse.restrict(x[None]) if coarse else x).to(complex_dtype)
        x = x.to(complex_dtype)

        def solve(incident: Tensor) -> Tensor:
            sources, threshold = x * incident, self.tol * norms(incident)
            if coarse is None:
                return self._scattered(on_solver_grid, sources, threshold).add_(incident)
            threshold *= math.sqrt(on_solver_grid.numel() / x.numel())
            scattered = self._scattered(on_solver_grid, coarse.restrict(sources), threshold)
            return coarse.interpolate(scattered).add_(incident)

        return solve

    def _scattered(self, x: Tensor, sources: Tensor, threshold: Tensor) -> Tensor:
        """Solve ``w − G (x·w) = G q`` for the wave that the sources ``q`` set off."""

        def operator(w: Tensor) -> Tensor:
            return w - self._green(x * w)

        result = bicgstab(operator, self._green(sources), threshold, self.max_iter)
        if self._coarse:
            self.work.coarse_convolutions += len(sources) + result.products
        else:
            self.work.convolutions += len(sources) + result.products
        if failures := int((~result.converged).sum()):
            self.work.unconverged_solves += failures
            warnings.warn(
                f"a Lippmann-Schwinger solve did not converge to {self.tol:g} in {self.max_iter} "
                "iterations: the sample scatters very strongly, or x has diverged",
                ConvergenceWarning,
                stacklevel=2,
            )
        return result.x

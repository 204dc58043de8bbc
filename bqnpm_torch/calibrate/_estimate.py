"""A coarse Rytov reconstruction, fitted together with the instrument's errors."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bqnpm_torch.calibrate._groups import Group, LeastSquares, columns_of
from bqnpm_torch.calibrate._motion import as_group, motions
from bqnpm_torch.calibrate._noise import excess, noise_in
from bqnpm_torch.calibrate._recording import Recording, to_data
from bqnpm_torch.calibrate._scale import bin_images, support
from bqnpm_torch.calibrate._weight import shrinking_weight
from bqnpm_torch.instrument._microscope import Microscope
from bqnpm_torch.instrument._parameters import PARAMETERS, Column
from bqnpm_torch.losses._window import Window
from bqnpm_torch.physics import Camera, Grid, MultiSlice, Rytov
from bqnpm_torch.physics._normal import BornNormal
from bqnpm_torch.physics._numerics.tensors import crop
from bqnpm_torch.physics.model import ScatteringModel
from bqnpm_torch.prox import Box, LowRankMetric, TotalVariation, weighted_prox

# The steps of the finite differences: in radians, and in binned pixels.
_TURN, _SHIFT = 0.015, 0.05
# The estimate's own model is never taken to be better than this.
_LEAST_MISFIT = 0.01
_DUAL_STEPS = 5
# Voxels around the sample that may change while errors are fitted.
_MARGIN = 2
# Multiple scattering that changes the data by more than this share is no small correction.
_MOST_DEFECT = 0.5
# Voxels times views.
_CHEAP, _FEW_VIEWS = 2e6, 4


class CoarseEstimate:
    """Each iteration takes the errors that fit best, and then a few FISTA steps on the volume.

    Those steps use the Born normal operator in place of the model. Their momentum carries over to
    the errors that the volume could absorb, such as the axis's position over half a turn. ADMM
    would not do: the errors are read off the residual's low frequencies, which it fits last.

    Attributes:
        recording: With the errors found so far.
        x: The potential on ``grid``, whose voxels are as wide as the binned pixels.
        trust: The weight of each binned pixel.
        teaches: Whether each view shapes the volume. The others have only their errors fitted.
        residual: What the last iteration left unexplained, unweighted.
        misfit: Its weighted norm, over that of the data, in the views that teach.
        moved: How far the last fit moved the errors, as a share of the data.
    """

    def __init__(
        self,
        recording: Recording,
        grid: Grid,
        lowest_index: float,
        precision: np.ndarray,
        teaches: np.ndarray,
    ) -> None:
        self.recording, self.grid, self._lowest_index = recording, grid, lowest_index
        self.binning = grid.voxel_size_m / recording.stack.pixel_size_m
        self.look()
        valid, shape = recording.valid, self._logs.shape[1:]
        seen = 1.0 if valid is None else bin_images(valid.astype(np.float32), shape, self.binning)
        self._precision, self.teaches = self._tensor(precision), self._tensor(teaches)
        self.trust = self._tensor(seen * np.ones(self._logs.shape)) * self._each(self._precision)
        self.residual, self.misfit, self.moved = torch.zeros_like(self._logs), 0.1, 0.0
        self.x = torch.zeros(grid.shape, dtype=recording.dtype, device=recording.device)
        self._normal: tuple[BornNormal, float] | None = None
        self.restart(self.x)

    def restart(self, x: Tensor) -> None:
        """Go on from ``x``, which may be complex."""
        self._normal = self._normal if x.dtype == self.x.dtype else None
        self.x, self._ahead, self._age = x, x, 0
        self._dual: Tensor | None = None

    def look(self) -> None:
        """Refocus and unwrap the fields anew, with the errors found so far."""
        recording = self.recording
        logs, plane_m = recording.logs()
        logs = bin_images(logs, recording.microscope.binned(self.binning), self.binning)
        self._logs = self._tensor(logs + recording.microscope.background(self.binning))
        self._plane_m = plane_m - recording.microscope.focus_m
        self._undone = recording.microscope["pupil"] * (not recording.stack.phase_only)
        self._defect = torch.zeros_like(self._logs)

    @property
    def data(self) -> Tensor:
        background = self._tensor(self.recording.microscope.background(self.binning))
        logs = self._logs - self._defect - background
        return 1j * logs.imag if self.recording.stack.phase_only else logs

    @property
    def error(self) -> float:
        """The residual's weighted norm. Unlike ``misfit``, a false background does not lower it."""
        return self.misfit * math.sqrt(self._energy)

    @property
    def refocused_m(self) -> float:
        """How far the focus has moved since the fields were last refocused."""
        recording = self.recording
        return 0.0 if recording.stack.phase_only else self._plane_m + recording.microscope.focus_m

    def count_data(self) -> float:
        """Return how many independent real numbers the data hold inside the pupil."""
        camera = self.recording.microscope.camera(self.grid, binning=self.binning)
        seen = camera._pupil(torch.zeros(1, dtype=torch.long, device=camera.device)).weight
        share = max(1, int(seen.count_nonzero())) / math.prod(camera.image_shape)
        return share * self._logs.numel() * (1 if self.recording.stack.phase_only else 2)

    def excess(self) -> float:
        """Return the share of the data that is left unexplained, beyond noise."""
        data, root = self.data, (self.trust * self._each(self.teaches)).sqrt()
        camera = self.recording.microscope.camera(self.grid, binning=self.binning)
        noise = noise_in(self.residual * root, camera, data - self.residual, root > 0)
        return excess(self.misfit, noise / float((data * root).norm()))

    def correct_model(self) -> None:
        """Take from the data what Rytov's model misses of the present volume.

        That is multiple scattering, and the light that was lost before the fields were refocused.
        """
        recording, self._defect = self.recording, torch.zeros_like(self._logs)
        camera = self._camera(recording.microscope)
        window = self._window(recording.microscope, camera)
        measured = dataclasses.replace(window, focus_m=recording.microscope.focus_m)
        # A few views first, where all would take long: the correction may not matter.
        large = self.x.numel() * camera.n_views > _CHEAP
        for count in [_FEW_VIEWS] * large + [camera.n_views]:
            views = torch.as_tensor(recording.spread(count), device=camera.device)
            linear = window(self._rytov(camera)(self.x, views), views)
            full = measured(recording.share(MultiSlice(camera))(self.x, views), views)
            if self._plane_m:
                data = to_data(camera, full.cpu().numpy(), views, -self._plane_m)
                full = crop(camera.to_pixels(data, views), window.shape)
            defect = ((1 + full) / linear.exp()).log()
            defect = 1j * defect.imag if recording.stack.phase_only else defect
            if not self.misfit / 3 < _flat(defect).norm() / _flat(linear).norm() < _MOST_DEFECT:
                return
        self._defect = defect

    def fit(self, groups: Sequence[Group], iterations: int, steps: int) -> None:
        """Iterate, with the errors' effect linearised about the present volume."""
        predict, data, root = self._predictor(self.recording), self.data, self.trust.sqrt()
        energy = self._energy = float(_flat(root * data).square().sum(1) @ self.teaches) or 1.0
        # Noise above the bound would build up a pedestal, which the frames' offsets would follow.
        inside = support(self.x, _MARGIN) if groups else None
        if groups:
            self._motions = motions(self.x, self.recording, groups)
            self._moved = dict.fromkeys(self._motions, 0.0)
            images = [*self._derivatives(columns_of(groups)), *map(predict, self._motions.values())]
            basis = torch.stack([_flat(root * image) for image in images], 1)
            self._columns = [*columns_of(groups), *self._motions]
            self._variance = max(self.misfit, _LEAST_MISFIT) ** 2 * energy / data.numel()
            self._gram = (basis.double() @ basis.double().mT).cpu().numpy() / self._variance
            known = self.recording.microscope.table(columns_of(groups))
            known = np.pad(known, [(0, 0), (0, len(self._motions))])
            self._factored: dict[tuple[Group, ...], LeastSquares] = {}
            solve = self._least_squares(groups)
        for _ in range(iterations):
            with torch.enable_grad():
                predicted = predict(point := self._ahead.detach().requires_grad_())
            left = _flat(root * (data - predicted.detach()))
            if groups:
                seen = (basis @ left[..., None])[..., 0].cpu().numpy() / self._variance
                self._seen = seen + (self._gram @ known[..., None])[..., 0]
                errors = solve(self._seen)[0]
                left = left - (left.new_tensor(errors - known)[:, None] @ basis)[:, 0]
            self.misfit = math.sqrt(float(left.square().sum(1) @ self.teaches) / energy)
            weighted = torch.view_as_complex(left.view(*data.shape, 2))
            if steps:
                pull = root * weighted * self._each(self.teaches)
                with torch.enable_grad():  # A scalar spares autograd its import of SymPy.
                    work = (_flat(predicted) * _flat(pull)).sum()
                self._descend(torch.autograd.grad(work, point)[0], steps, inside)
        self.residual = weighted / root.clamp(min=1e-3)
        if groups:
            self._adopt(errors)
            count = len(columns_of(groups))
            change = left.new_tensor(errors - known)[:, None, :count] @ basis[:, :count]
            self.moved = float(change.norm()) / math.sqrt(energy)

    def explained(self, groups: Sequence[Group]) -> float:
        """Return the share of the data's energy that some of the last fit's groups explain."""
        return self._least_squares(groups).explained(self._seen) * self._variance / self._energy

    def amounts(self, groups: Sequence[Group]) -> dict[str, np.ndarray]:
        found = self._least_squares(groups).amounts(self._seen) if groups else {}
        return {group.name: found[group.name] for group in groups}

    def settle(self, groups: Sequence[Group]) -> None:
        """Keep only some of the last fit's groups."""
        self._adopt(self._least_squares(groups)(self._seen)[0])

    def _least_squares(self, groups: Sequence[Group]) -> LeastSquares:
        if (key := tuple(groups)) not in self._factored:
            motion = as_group(list(self._motions), len(self._gram))
            self._factored[key] = LeastSquares([*groups, *motion], self._columns, self._gram)
        return self._factored[key]

    def _adopt(self, table: np.ndarray) -> None:
        count = len(self._columns) - len(self._motions)
        for (name, motion), amount in zip(
            self._motions.items(), table[0, count:].tolist(), strict=True
        ):
            change, self._moved[name] = (amount - self._moved[name]) * motion, amount
            self.x, self._ahead = self.x + change, self._ahead + change
        self.recording = self.recording.with_table(self._columns[:count], table[:, :count])

    def _descend(self, push: Tensor, steps: int, inside: Tensor | None) -> None:
        camera = self.recording.microscope.camera(self.grid, binning=self.binning)
        if self._normal is None:
            weights = self._precision * self.teaches * math.prod(camera.image_shape)
            normal, vector = BornNormal(camera, weights, self.x.is_complex()), self.x * 0 + 1
            for _ in range(4):  # A uniform volume is nearly the first eigenvector already.
                vector = normal(vector / vector.norm())
            self._normal = normal, 1.1 * float(vector.norm())
        normal, curvature = self._normal
        lowest = float(camera.potential(torch.tensor(self._lowest_index, dtype=torch.float64)))
        box = Box(complex(lowest) if self.x.is_complex() else lowest, None)
        prior = TotalVariation(shrinking_weight(self.x, min(max(self.misfit, _LEAST_MISFIT), 0.3)))
        metric, origin = LowRankMetric(curvature / self._energy), self._ahead
        for step in range(steps):
            slope = push - normal(self._ahead - origin) if step else push
            target = self._ahead.add(slope, alpha=1 / curvature)
            prox = weighted_prox(target, metric, prior, box, max_iter=_DUAL_STEPS, dual=self._dual)
            x, self._dual = prox.x if inside is None else prox.x * inside, prox.dual
            self._age += 1
            self.x, self._ahead = x, x.lerp(self.x, (1 - self._age) / (self._age + 2))

    def _camera(self, microscope: Microscope) -> Camera:
        return microscope.camera(self.grid, binning=self.binning, wide=True)

    def _rytov(self, camera: Camera) -> ScatteringModel:
        return self.recording.share(Rytov(camera))

    def _window(self, microscope: Microscope, camera: Camera) -> Window:
        """Return what is left of the focus and the pupil, which :meth:`look` has undone."""
        rest = microscope.plus({"pupil": -self._undone}) if self._undone.any() else microscope
        return rest.window(camera, self._plane_m + microscope.focus_m)

    def _predictor(self, recording: Recording) -> Callable[[Tensor], Tensor]:
        camera = self._camera(recording.microscope)
        model, views = self._rytov(camera), torch.arange(camera.n_views, device=camera.device)
        window = self._window(recording.microscope, camera)
        if recording.stack.phase_only:
            return lambda x: 1j * window(model(x), views).imag
        return lambda x: window(model(x), views)

    def _derivatives(self, columns: Sequence[Column]) -> list[Tensor]:
        recording, microscope = self.recording, self.recording.microscope
        camera = self._camera(microscope)
        views = torch.arange(camera.n_views, device=camera.device)
        data = self._rytov(camera)(self.x)
        steps = {"px": _SHIFT * self.binning, "m": _SHIFT * self.grid.voxel_size_m}

        def shown(changed: Microscope) -> Tensor:
            image = self._window(changed, camera)(data, views)
            return 1j * image.imag if recording.stack.phase_only else image

        base = shown(microscope)

        def derivative(column: Column) -> Tensor:
            kind = PARAMETERS[column.name]
            if kind.acts_on == "background":  # Its logarithm is linear in the parameters.
                unit = microscope.but(values={}).with_table([column], np.ones((len(views), 1)))
                return self._tensor(unit.background(self.binning))
            step = steps.get(kind.unit, _TURN)
            changed = microscope.with_table([column], microscope.table([column]) + step)
            if kind.acts_on == "window":
                return (shown(changed) - base) / step
            return (self._predictor(recording.but(microscope=changed))(self.x) - base) / step

        return [derivative(column) for column in columns]

    def _each(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * (self._logs.ndim - 1))

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.recording.dtype
        dtype = dtype.to_complex() if np.iscomplexobj(array) else dtype
        return torch.as_tensor(array).to(self.recording.device, dtype)


def _flat(images: Tensor) -> Tensor:
    return torch.view_as_real(images).flatten(1)

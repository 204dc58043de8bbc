"""How much each of the optimizer's constants matters: every one is halved, and then doubled.

    python benchmarks/constants.py [NAME ...]

Counts the gradients that fifteen small problems take to reach their goals. It prints, for each
change, the geometric mean of their ratios to the default's counts, and the problem that is hit
hardest. A goal that is missed counts as twice its limit. Takes about eight minutes.
"""

import functools
import importlib
import math
import pkgutil
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from _scattering import print_table
from torch import Tensor

from bqnpm_torch import BQNPM, ConvergenceWarning, optim
from bqnpm_torch.data import Simulation
from bqnpm_torch.recon import simulated_problem

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples import fourier_ptychography, multicoil_mri, sparse_view_ct
from tests.optim.problems import Regression, error
from tests.optim.test_hessian import model_of

Case = Callable[[], float]


def steps_until(
    optimizer: BQNPM, loss: Callable[[int], Tensor], done: Callable[[Tensor], bool], limit: int
) -> int:
    for step in range(1, limit + 1):
        optimizer.zero_grad()
        loss(optimizer.subset).backward()
        optimizer.step()
        if step % max(1, optimizer.n_subsets // 4) == 0 and done(optimizer.estimate()[0]):
            return step
    return 2 * limit


def imaging(start: Tensor, misfit: Any, views: int, count: int, near: float, **terms: Any) -> Case:
    """Come ``near`` the cost of a long run. ``misfit(x, views)`` is a sum over a slice of them."""

    def run(goal: float, passes: int) -> tuple[int, float]:
        x = start.clone().requires_grad_()
        optimizer = BQNPM([x], n_subsets=count, **terms)

        def cost(x: Tensor) -> float:
            return float(misfit(x, slice(views)) + terms["prior"](x))

        def loss(subset: int) -> Tensor:
            return count * misfit(x, slice(subset, views, count))

        steps = steps_until(optimizer, loss, lambda x: goal and cost(x) <= goal, passes * count)
        return steps, cost(optimizer.estimate()[0])

    goal = (1 + near) * run(0, 60)[1]
    return lambda: run(goal, 40)[0]


def example(module: Any) -> Case:
    p = module.Problem(32)
    terms = {"prior": p.prior, "constraint": p.constraint}
    return imaging(p.start, p.misfit, p.n_views, p.n_views // 2, 1e-3, **terms)


def tomography(near: float, modelled: bool = False, **data: Any) -> Case:
    stage = simulated_problem(Simulation(voxel_size_m=80e-9, n_views=16, **data)).stages[0](
        None, {}
    )

    def misfit(x: Tensor, views: slice) -> Tensor:
        return stage.misfit(x, torch.arange(16)[views]).sum() / 16

    terms = {"prior": stage.prior, "constraint": stage.constraint}
    hessian = stage.hessian if modelled else None
    return imaging(stage.start, misfit, 16, 16, near, hessian=hessian, **terms)


def regression(
    problem: Regression, noise: float = 0.0, changed: bool = False, **options: Any
) -> Case:
    """Stop by itself, within 1% of the solution; if ``changed``, for a second time."""

    def case() -> float:
        torch.manual_seed(0)
        x, solution, gain = problem.start(), problem.solution(), 0.5 if changed else 1.0
        optimizer = BQNPM([x], **problem.options | options)

        def loss(subset: int) -> Tensor:
            return problem.loss(gain * x, subset) + noise * torch.randn_like(x) @ x

        if changed:
            steps_until(optimizer, loss, lambda _: False, 200)
            gain = 1.0
        return steps_until(
            optimizer, loss, lambda x: optimizer.converged and error(x, solution) < 0.01, 1500
        )

    return case


def network() -> float:
    torch.manual_seed(0)
    inputs = torch.randn(256, 3)
    targets = ((2 * inputs[:, 0]).sin() + inputs[:, 1] * inputs[:, 2])[:, None]
    model = torch.nn.Sequential(torch.nn.Linear(3, 48), torch.nn.ReLU(), torch.nn.Linear(48, 1))

    def loss(rows: Any) -> Tensor:
        return (model(inputs[rows]) - targets[rows]).square().mean()

    optimizer = BQNPM(model.parameters())
    return steps_until(
        optimizer, lambda _: loss(torch.randperm(256)[:32]), lambda _: loss(...) < 0.2, 400
    )


def cases() -> dict[str, Case]:
    unbalanced, gain = Regression(4, weight=0), torch.tensor([0.1, 1.0, 10.0, 0.3]).repeat(12)
    unbalanced.matrix, unbalanced.data = unbalanced.matrix * gain[:, None], unbalanced.data * gain
    torch.manual_seed(0)
    rough = Regression(6, noise=1.0)
    return {
        "CT": example(sparse_view_ct),
        "MRI": example(multicoil_mri),
        "ptychography": example(fourier_ptychography),
        "3D ODT, early": tomography(3e-2, shape=(16, 16, 16), image_size=32),
        "2D ODT, late": tomography(1e-3, shape=(24, 24), image_size=48, noise=0.05),
        "2D ODT, Hessian model": tomography(
            1e-3, True, shape=(24, 24), image_size=48, noise=0.05, peak_index=1.5
        ),
        "a rough Hessian model": regression(rough, hessian=model_of(rough, torch.randn_like)),
        "noisy subsets": regression(Regression(24, noise=1.0), strategy="II"),
        "inexact gradients": regression(Regression(12, rows=192, size=64), noise=0.01, tol=1e-3),
        "too long a step": regression(Regression(4), alpha=1e-6),
        "too short a step": regression(Regression(4), alpha=1e6),
        "a short prox": regression(Regression(4, rows=96, size=64, weight=1.0), prox_max_iter=2),
        "unbalanced subsets": regression(unbalanced),
        "changed data": regression(Regression(4), changed=True),
        "a network": network,
    }


def constants() -> Iterator[tuple[Any, str, float]]:
    for found in pkgutil.iter_modules(optim.__path__, "bqnpm_torch.optim."):
        module = importlib.import_module(found.name)
        for name, value in vars(module).items():
            if name.startswith("_") and name.isupper() and isinstance(value, int | float):
                yield module, name, value


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    suite = cases()
    usual = {name: case() for name, case in suite.items()}
    print_table(["Problem", "Gradients"], usual.items())

    def effect(module: Any, name: str, value: float) -> str:
        # The model's constants act only where there is one.
        only = "Hessian" if module.__name__.endswith(("_model", "_unexplained")) else ""
        with mock.patch.object(module, name, value):
            ratios = {key: case() / usual[key] for key, case in suite.items() if only in key}
        worst = max(ratios, key=ratios.__getitem__)
        mean = statistics.geometric_mean(ratios.values())
        return f"{mean:.2f}" + f" ({worst}: {ratios[worst]:.1f})" * (ratios[worst] > 1.25)

    def row(module: Any, name: str, value: float) -> list[str]:
        whole = functools.partial(max, 1) if isinstance(value, int) else float
        changes = (math.floor(v) if isinstance(value, int) else v for v in (value / 2, value * 2))
        label = f"`{module.__name__.rpartition('.')[2]}.{name}`"
        return [label, f"{value:g}", *(effect(module, name, whole(v)) for v in changes)]

    chosen = (c for c in constants() if c[1] in sys.argv[1:] or len(sys.argv) == 1)
    print_table(["Constant", "Value", "Halved", "Doubled"], (row(*c) for c in chosen))


if __name__ == "__main__":
    main()

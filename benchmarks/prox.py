"""Time the weighted prox: against other TV denoisers, and against its own rank.

    python benchmarks/prox.py [--sizes 64 128]

Needs scikit-image, PyProximal and a C compiler. Takes about a minute on two cores.
"""

import argparse
import bisect
import math
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from pyproximal import TV
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from bqnpm_torch.prox import Box, LowRankMetric, TotalVariation, weighted_prox

NOISE = 0.1
PRIOR = TotalVariation(0.1)


def noisy_volume(size: int) -> Tensor:
    """Overlapping balls in Gaussian noise, in float32."""
    torch.manual_seed(0)
    axis = torch.linspace(-1, 1, size)
    points = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"), -1)
    balls = zip(torch.rand(8, 3) - 0.5, 0.15 + 0.35 * torch.rand(8), strict=True)
    volume = sum(0.4 * ((points - centre).norm(dim=-1) < radius) for centre, radius in balls)
    return volume + NOISE * torch.randn(size, size, size)


def objective(x: Tensor, v: Tensor) -> float:
    return float((x.double() - v).square().sum() / 2 + PRIOR(x.double()))


def scikit_image(v: Tensor, steps: int) -> Tensor:
    x = denoise_tv_chambolle(v.numpy(), PRIOR.weight, eps=0, max_num_iter=steps)
    return torch.from_numpy(x)


def pyproximal(v: Tensor, steps: int) -> Tensor:
    x = TV(tuple(v.shape), PRIOR.weight, niter=steps, rtol=0).prox(v.numpy().ravel(), 1.0)
    return torch.from_numpy(x).view(v.shape)


def fused(v: Tensor, steps: int) -> Tensor:
    return weighted_prox(v, None, PRIOR, tol=0, max_iter=steps).x


def unfused(v: Tensor, steps: int) -> Tensor:
    with mock.patch.dict(os.environ, BQNPM_NATIVE="0"):
        return fused(v, steps)


def race(calls: list[Callable], rounds: int) -> list[tuple[float, object]]:
    """The shortest time and the result of each call. They take turns, to share any slow spell."""
    best: list[tuple[float, object]] = [(math.inf, None)] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            result = call()
            best[index] = min(best[index][0], time.perf_counter() - start), result
    return best


def steps_to_reach(target: float, v: Tensor, most: int) -> int:
    return bisect.bisect_left(
        range(most), True, lo=1, key=lambda steps: objective(fused(v, steps), v) <= target
    )


def against_peers(v: Tensor, compile_seconds: float) -> None:
    """Give a peer a number of steps, then time the fewest of ours that end as low."""
    minimum = objective(fused(v, 1500), v)
    rounds = 3 if v.numel() <= 64**3 else 1
    print("peer          steps  above min  seconds | steps   fused  ratio", end="")
    print("  +compile | unfused  ratio")
    for peer, budget in (scikit_image, 30), (scikit_image, 150), (pyproximal, 15), (pyproximal, 45):
        [(theirs, x)] = race([partial(peer, v, budget)], rounds)
        target = objective(x, v)
        steps = steps_to_reach(target, v, 2 * budget)
        ours = race([partial(fused, v, steps), partial(unfused, v, steps)], rounds + 1)
        if any(objective(x, v) > target for _, x in ours):
            raise RuntimeError(f"{steps} steps do not reach the objective of {peer.__name__}")
        (fast, _), (slow, _) = ours
        print(
            f"{peer.__name__:13} {budget:5} {target / minimum - 1:10.2%} {theirs:8.3f} |"
            f" {steps:5} {fast:7.4f} {theirs / fast:5.0f}x"
            f" {theirs / (fast + compile_seconds):8.1f}x | {slow:7.3f} {theirs / slow:5.1f}x"
        )


def rank_four(size: int, grain: int, sign: int) -> LowRankMetric:
    """A metric of condition number two, whose factors vary over ``grain`` voxels."""
    coarse = torch.randn(1, 4, *[size // grain] * 3)
    factors = torch.nn.functional.interpolate(coarse, (size,) * 3, mode="trilinear")[0]
    largest = torch.linalg.matrix_norm(factors.flatten(1), 2)
    return LowRankMetric(1.0, factors * (math.sqrt(0.5 if sign < 0 else 1.0) / largest), sign)


def against_rank(v: Tensor) -> None:
    """Time whole calls under ``x ≥ 0``: to equal certified accuracy, and for equal steps."""
    size = len(v)
    metrics = {
        "rank 0": LowRankMetric(1.0),
        "rank 4, minus, smooth": rank_four(size, 8, -1),
        "rank 4, minus, white": rank_four(size, 1, -1),
        "rank 4, plus, smooth": rank_four(size, 8, 1),
    }
    prox = partial(weighted_prox, v, prior=PRIOR, constraint=Box(0.0, None))
    rounds = 15 if size <= 64 else 3
    warm = {"tol": 0, "max_iter": 10, "dual": prox(max_iter=20).dual}
    columns = {
        name: race([partial(prox, metric, **options) for metric in metrics.values()], rounds)
        for name, options in (
            ("to a gap of 1e-3", {"tol": 1e-3}),
            ("100 steps", {"tol": 0, "max_iter": 100}),
            ("10 warm steps", warm),
        )
    }
    with mock.patch.dict(os.environ, BQNPM_NATIVE="0"):
        calls = [partial(prox, metric, tol=0, max_iter=20) for metric in metrics.values()]
        columns["20 unfused steps"] = race(calls, rounds // 3)
    print(f"\n{'ms (steps) ratio':22}" + "".join(f"{name:>22}" for name in columns))
    for row, name in enumerate(metrics):
        cells = []
        for column in columns.values():
            (seconds, result), (base, _) = column[row], column[0]
            cells.append(f"{1e3 * seconds:.1f} ({result.iterations}) {seconds / base:.2f}x")
        print(f"{name:22}" + "".join(f"{cell:>22}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128])
    sizes = parser.parse_args().sizes
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        [(compile_seconds, _)] = race([partial(fused, torch.zeros(4, 4, 4), 1)], 1)
        print(f"{torch.get_num_threads()} threads; compiling took {compile_seconds:.2f} s")
        for size in sizes:
            print(f"\n{size}³, float32")
            v = noisy_volume(size)
            against_peers(v, compile_seconds)
            against_rank(v)


if __name__ == "__main__":
    main()

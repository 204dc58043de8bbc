"""Sharing torch's threads among independent jobs."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def side_by_side(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], most: int
) -> Iterator[_Result]:
    """Yield the results in order, of at ``most`` so many jobs at a time, with no autograd graph.

    Threads gain little on one small tensor, and nothing on the Python between two operations.
    """
    threads = torch.get_num_threads()
    for start in range(0, len(jobs), most):
        if len(some := jobs[start : start + most]) == 1:
            yield work(some[0])
            continue
        each = (max(1, threads // len(some)),)
        try:
            with ThreadPoolExecutor(len(some), "bqnpm", torch.set_num_threads, each) as pool:
                results = list(pool.map(lambda job: torch.no_grad()(work)(job), some))
        finally:
            torch.set_num_threads(threads)  # A worker's count also becomes that of later threads.
        yield from results

"""The order in which subsets are visited: a pure function of the step, so it needs no state."""

import functools
import math
import random

STRATEGIES = ("spread", "I", "II")


def subset_at(step: int, n_subsets: int, strategy: str, seed: int) -> int:
    """Return the subset of step ``step``, counted from zero. The first pass visits every one."""
    if strategy == "spread":
        return step * _golden_stride(n_subsets) % n_subsets
    if strategy == "I" or step < n_subsets:
        return step % n_subsets
    return random.Random(f"{seed}:{step}").randrange(n_subsets)


@functools.cache
def _golden_stride(n: int) -> int:
    """Return the stride that visits all ``n`` subsets and keeps any few in a row far apart.

    Neighbouring subsets tend to hold neighbouring views, which say much the same. A fraction
    spreads its multiples best when the terms of its continued fraction are small.
    """

    def terms(stride: int) -> int:
        total, a, b = 0, n, stride
        while b:
            total, a, b = total + a // b, b, a % b
        return total

    return min((k for k in range(1, n // 2 + 1) if math.gcd(k, n) == 1), key=terms, default=1)

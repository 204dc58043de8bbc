"""Time one Green convolution beside a plain padded ``torch.fft.fftn`` pair, in complex64.

    python benchmarks/green.py

Takes about 20 seconds.
"""

from collections.abc import Callable
from functools import partial

import torch
from _scattering import print_table, relative_error, shortest_times
from torch import Tensor

from bqnpm_torch.physics import Green

CASES = [((32,) * 3, 40), ((40,) * 3, 30), ((64,) * 3, 25), ((128,) * 3, 3), ((376, 376), 30)]


def padded_fft_pair(green: Green) -> Callable[[Tensor], Tensor]:
    """Return the textbook form of the same convolution, with its spectrum computed beforehand."""
    shape, dims = green.shape, tuple(range(1, len(green.shape) + 1))
    impulse = torch.zeros(1, *shape, dtype=torch.complex64)
    impulse.view(-1)[0] = 1
    kernel = green(impulse)
    padded = [min(m for m in (64, 80, 128, 256, 768) if m >= 2 * n) for n in shape]
    for dim, n, m in zip(dims, shape, padded, strict=True):
        offsets = torch.arange(m)
        kernel = kernel.index_select(dim, torch.minimum(offsets, m - offsets).clamp(max=n - 1))
    spectrum = torch.fft.fftn(kernel, dim=dims, norm="forward").contiguous()

    def convolve(sources: Tensor) -> Tensor:
        product = torch.fft.fftn(sources, s=padded, dim=dims).mul_(spectrum)
        return torch.fft.ifftn(product, dim=dims, norm="forward")[(..., *map(slice, shape))]

    return convolve


def compare(shape: tuple[int, ...], rounds: int, threads: int) -> list[object]:
    torch.set_num_threads(threads)
    green = Green(shape, wavenumber=1.03)
    plain = padded_fft_pair(green)
    sources = torch.randn(1, *shape, dtype=torch.complex64)
    difference = relative_error(green(sources), plain(sources))
    ours, theirs = shortest_times([partial(green, sources), partial(plain, sources)], rounds)
    times = f"{1e3 * theirs:.1f}", f"{1e3 * ours:.1f}", f"{theirs / ours:.1f}×"
    return ["×".join(map(str, shape)), threads, *times, f"{difference:.0e}"]


def main() -> None:
    torch.manual_seed(0)
    print_table(
        ["Grid", "Threads", "Padded FFT pair, ms", "`Green`, ms", "Speed-up", "Difference"],
        (compare(shape, rounds, threads) for shape, rounds in CASES for threads in (1, 2)),
    )


if __name__ == "__main__":
    main()

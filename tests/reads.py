"""Counting the calls that would make a GPU wait."""

import torch
from torch.overrides import TorchFunctionMode

NAMES = {"item", "tolist", "cpu", "numpy", "equal", "nonzero", "__bool__", "__float__", "__int__"}


class HostReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        # The size of what a mask selects has to be read too.
        masked = function.__name__ == "__getitem__" and getattr(args[1], "dtype", 0) == torch.bool
        self.count += masked or function.__name__ in NAMES
        return function(*args, **(kwargs or {}))

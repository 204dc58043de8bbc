"""Parts of an optimizer whose attributes live in its ``state``."""

from typing import Any

from bqnpm_torch.optim._blocks import Block


class Stored:
    """A view of the state dict for one step: ``self.name`` is ``state["name"]``.

    All parts share the dict, so ``state_dict``, pickling and trainers see one flat mapping of
    tensors and plain values. A class attribute is the value before the first write.
    """

    __slots__ = ("__dict__", "blocks", "settings")

    def __init__(self, state: dict[str, Any], settings: dict[str, Any], blocks: list[Block]):
        self.__dict__ = state
        self.settings = settings
        self.blocks = blocks

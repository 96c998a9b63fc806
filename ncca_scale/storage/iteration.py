"""The blocks of an iteration, and the small state from which a resumed job continues it."""

from typing import Any

import numpy as np

from ncca_scale.storage.blocks import Arrays, find_block, remove_blocks, write_block


class Iteration:
    """Hands out folders under ``root``, and drops those that the saved state has left behind.

    They are numbered, so an iteration that is run again puts each block where it was.
    """

    def __init__(self, root: str) -> None:
        self._root, self._state = root, f"{root}/state"
        saved = self.load() or {}
        self._count = int(saved.get("count", 0))
        self._made: list[str] = saved["needed"].tolist() if saved else []

    def folder(self) -> str:
        self._count += 1
        self._made.append(f"{self._root}/{self._count}")
        return self._made[-1]

    def load(self) -> dict[str, Any] | None:
        return saved.read_all() if (saved := find_block(self._state)) else None

    def save(self, state: Arrays, needed: list[str]) -> None:
        own = {"count": np.array(self._count), "needed": np.array(needed, str)}
        write_block(self._state, {**state, **own})
        for folder in set(self._made) - set(needed):
            remove_blocks(folder)
        self._made = [*needed]

"""The small state of an iteration, so that a resumed job continues from its last step."""

import time
import uuid
from typing import Any

from ncca_scale import storage
from ncca_scale.storage.blocks import Arrays, Block, spill, write_block
from ncca_scale.storage.memory import current_memory

_SECONDS_AT_RISK = 10


class Checkpoint:
    """Hands out folders under ``root``, and drops those that the saved state has left behind.

    Where the blocks are kept in memory, so is the state, and they become files now and then.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self._state = f"{root}/state"
        self._made: list[str] = []
        self._in_files, self._written = set[str](), time.monotonic()

    def folder(self) -> str:
        # Never reused: a task that was given up for dead may still be writing to an old one.
        self._made.append(storage.make_folder(f"{self._root}/{uuid.uuid4().hex[:12]}"))
        return self._made[-1]

    def load(self) -> dict[str, Any] | None:
        return Block(self._state).read_all() if storage.exists(self._state) else None

    def save(self, state: Arrays, needed: list[str]) -> None:
        if memory := current_memory.get():  # No file may refer to blocks that a crash would lose.
            memory.keep(self._state, state, always=True)
            for folder in set(self._made) - set(needed):
                memory.forget(folder)
        else:
            write_block(self._state, state)
        if not memory or time.monotonic() - self._written > _SECONDS_AT_RISK:
            spill()
            self._in_files, self._written = set(needed), time.monotonic()
        kept = {*needed, *self._in_files}
        for folder in set(self._made) - kept:
            storage.remove(folder)
        self._made = list(kept)

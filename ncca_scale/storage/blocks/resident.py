"""The blocks that one process holds: in memory while there is room, and else on its own disk."""

import threading
from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks.base import Block, BlockStore, Pairs
from ncca_scale.storage.blocks.spill import SpillFiles


class ResidentBlocks(BlockStore):
    """Keeps ``budget`` bytes in memory, and spills to a new folder in ``parent``.

    The oldest blocks go first, and stay on the disk. So what a job keeps for long is written at
    most once, and what it passes from one round of tasks to the next is never written.
    """

    def __init__(self, parent: str, budget: int) -> None:
        self.blocks: dict[str, Block] = {}
        self.serials: dict[str, object] = {}
        """Each changes when its block is written again, but not when it is spilled."""
        self.lock = threading.RLock()
        self._disk, self._budget = SpillFiles(parent), budget
        self._sorted_urls: list[str] = []
        self._in_memory: dict[str, int] = {}
        self._copies: dict[str, int] = {}
        self._held, self._is_closed = 0, False

    def write(self, url: str, arrays: Pairs, is_copy: bool = False) -> None:
        """A copy of what another process holds is dropped when room is short, not spilled."""
        kept, size, rest = dict[str, np.ndarray](), 0, iter(arrays)
        try:
            for name, values in rest:
                kept[name] = array = _owned(values)
                if 2 * (size + array.nbytes) > self._budget:
                    if not is_copy:
                        spilled = self._disk.write(chain(_drained(kept), rest), size + array.nbytes)
                        self._put(url, spilled, object())
                    return
                size += array.nbytes
                self._reserve(array.nbytes, may_spill=not is_copy)
            with self.lock:
                if not is_copy or self._held <= self._budget:
                    self._put(url, Block.of(kept), object())
                    (self._copies if is_copy else self._in_memory)[url], size = size, 0
        finally:
            self._reserve(-size, may_spill=False)

    def find(self, url: str) -> Block | None:
        return self.blocks.get(url)

    def open(self, url: str) -> Block:
        if (block := self.find(url)) is None:
            raise StorageError(f"Block {url} is missing. Delete the work folder, and run again.")
        return block

    def remove(self, url: str) -> None:
        with self.lock:
            # "0" is the character after "/".
            start, stop = (bisect_left(self._sorted_urls, url + end) for end in "/0")
            for each in url, *self._sorted_urls[start:stop]:
                self.drop(each)

    def drop(self, url: str) -> None:
        with self.lock:
            if self.blocks.pop(url, None) is not None:
                del self._sorted_urls[bisect_left(self._sorted_urls, url)]
            self.serials.pop(url, None)
            self._held -= self._in_memory.pop(url, 0) + self._copies.pop(url, 0)

    def resize(self, budget: int) -> None:
        self._budget = budget
        self._reserve(0, may_spill=True)

    def close(self) -> None:
        with self.lock:
            self._is_closed, self.blocks, self._in_memory, self._copies = True, {}, {}, {}
        self._disk.close()

    def _put(self, url: str, block: Block, serial: object) -> None:
        with self.lock:
            if self._is_closed:
                raise InterruptedError
            self._held -= self._in_memory.pop(url, 0) + self._copies.pop(url, 0)
            if url not in self.blocks:
                insort(self._sorted_urls, url)
            self.blocks[url], self.serials[url] = block, serial

    def _reserve(self, size: int, may_spill: bool) -> None:
        with self.lock:
            self._held += size
            while self._held > self._budget and self._copies:
                self.drop(next(iter(self._copies)))
            while self._held > self._budget and self._in_memory and may_spill:
                oldest, its_bytes = next(iter(self._in_memory.items()))
                spilled = self._disk.write(self.blocks[oldest].items(), its_bytes)
                self._put(oldest, spilled, self.serials[oldest])


def _owned(values: np.ndarray) -> np.ndarray:
    """A slice would keep all of its base alive, or a file open."""
    array = base = np.asarray(values, order="C")
    while isinstance(base.base, np.ndarray):
        base = base.base
    is_whole = base.flags.owndata and base.nbytes <= array.nbytes + 64
    return array if is_whole and array.flags.writeable else array.copy()


def _drained(arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    return ((name, arrays.pop(name)) for name in [*arrays])

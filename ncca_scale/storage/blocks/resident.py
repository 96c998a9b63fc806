"""The blocks that one process holds: in memory while there is room, and else on its own disk."""

import os
import shutil
import threading
import uuid
import weakref
from bisect import bisect_left, insort
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from queue import SimpleQueue

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks.base import Block, BlockStore, Pairs
from ncca_scale.storage.blocks.files import write_file

_LARGE_BYTES = 2**20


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
        self._folder, self._budget = f"{parent}/spill-{uuid.uuid4().hex}", budget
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
                        self._put(url, self._spilled(chain(_drained(kept), rest)), object())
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
        shutil.rmtree(self._folder, ignore_errors=True)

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
                oldest = next(iter(self._in_memory))
                self._put(oldest, self._spilled(self.blocks[oldest].items()), self.serials[oldest])

    def _spilled(self, arrays: Pairs) -> Block:
        """The file lasts for as long as anything can read it."""
        if self._is_closed:  # A task that outlives its job must not bring the folder back.
            raise InterruptedError
        url = f"{storage.make_folder(self._folder)}/{uuid.uuid4().hex}"
        file = write_file(url, arrays, checksums=False)
        remove = _unlinker(os.getpid()).put if file.block().size > _LARGE_BYTES else _unlink
        weakref.finalize(file, remove, (url, os.getpid()))
        return file.block()


def _owned(values: np.ndarray) -> np.ndarray:
    """A slice would keep all of its base alive, or a file open."""
    array = base = np.asarray(values, order="C")
    while isinstance(base.base, np.ndarray):
        base = base.base
    is_whole = base.flags.owndata and base.nbytes <= array.nbytes + 64
    return array if is_whole and array.flags.writeable else array.copy()


def _drained(arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    return ((name, arrays.pop(name)) for name in [*arrays])


@cache
def _unlinker(_process: int) -> SimpleQueue[tuple[str, int]]:
    """To remove a large file waits for the disk, which a task should not."""
    files = SimpleQueue[tuple[str, int]]()

    def unlink_each() -> None:
        while True:
            _unlink(files.get())

    threading.Thread(target=unlink_each, daemon=True).start()
    return files


def _unlink(file: tuple[str, int]) -> None:
    path, owner = file
    if os.getpid() == owner:
        with suppress(OSError):
            os.unlink(path)

"""The blocks for which a process has no memory, as files on its own disk."""

import os
import shutil
import threading
import uuid
import weakref
from contextlib import suppress
from functools import cache
from queue import SimpleQueue

from ncca_scale import storage
from ncca_scale.storage.blocks.base import Block, Pairs
from ncca_scale.storage.blocks.files import BlockFile, write_arrays

_LARGE_BYTES = 2**20
_SPARE_BYTES = 2**31


class SpillFiles:
    """A file lasts for as long as anything can read it, or an array that it mapped.

    A large one is then spare. To write over it takes half as long as to write a new one.
    """

    def __init__(self, parent: str) -> None:
        self._folder, self._process = f"{parent}/spill-{uuid.uuid4().hex}", os.getpid()
        self._spare_sizes: dict[str, int] = {}
        self._is_closed = False

    def write(self, arrays: Pairs, expected_bytes: int) -> Block:
        if self._is_closed:  # A task that outlives its job must not bring the folder back.
            raise InterruptedError
        spare = self._take_spare(expected_bytes) if expected_bytes > _LARGE_BYTES else None
        path = spare or f"{storage.make_folder(self._folder)}/{uuid.uuid4().hex}"
        try:
            with storage.explained(path), open(path, "r+b" if spare else "wb") as file:
                table = write_arrays(file, arrays, checksums=False)
                size = file.seek(0, os.SEEK_END)  # To cut off the rest would wait for the disk.
        except BaseException:
            _unlink(path)
            raise
        stored = BlockFile(path, table)
        weakref.finalize(stored, self._release, path, size)
        return stored.block()

    def close(self) -> None:
        self._is_closed = True
        shutil.rmtree(self._folder, ignore_errors=True)

    def _take_spare(self, size: int) -> str | None:
        sizes = {path: own for path, own in self._spare_sizes.copy().items() if own <= 2 * size}
        nearest = sorted(sizes, key=lambda path: abs(sizes[path] - size))
        return next((path for path in nearest if self._spare_sizes.pop(path, None)), None)

    def _release(self, path: str, size: int) -> None:
        """The garbage collector may call this anywhere, so it takes no lock."""
        if self._is_closed or os.getpid() != self._process:
            return
        if size <= _LARGE_BYTES:
            _unlink(path)
        elif size + sum(self._spare_sizes.copy().values()) <= _SPARE_BYTES:
            self._spare_sizes[path] = size
        else:
            _unlinker(self._process).put(path)


@cache
def _unlinker(_process: int) -> SimpleQueue[str]:
    """To remove a large file waits for the disk, which a task should not."""
    paths = SimpleQueue[str]()

    def unlink_each() -> None:
        while True:
            _unlink(paths.get())

    threading.Thread(target=unlink_each, daemon=True).start()
    return paths


def _unlink(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)

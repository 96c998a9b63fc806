"""What one task keeps in memory while it runs a whole iteration, as far as it has room."""

import threading
from collections.abc import Callable, Hashable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass
class Memory:
    """``blocks`` are written under ``folder``. Nobody may change an array that is kept here."""

    folder: str
    cache_bytes: int
    blocks: dict[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    inputs: dict[Hashable, Any] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    def keep(self, url: str, arrays: Mapping[str, np.ndarray], always: bool = False) -> bool:
        with self._lock:
            self.forget(url)
            if not always and not (
                url.startswith(f"{self.folder}/") and _size(arrays) <= self.cache_bytes
            ):
                return False
            self.blocks[url] = arrays
            self.cache_bytes -= _size(arrays)
            return True

    def keep_input(self, key: Hashable, value: Any, size: int) -> None:
        with self._lock:
            if size <= self.cache_bytes:
                self.inputs[key] = value
                self.cache_bytes -= size

    def forget(self, url: str) -> None:
        """Drop a block, or all those of a folder."""
        with self._lock:
            for each in [each for each in self.blocks if f"{each}/".startswith(f"{url}/")]:
                self.cache_bytes += _size(self.blocks.pop(each))


current_memory: ContextVar[Memory | None] = ContextVar("memory", default=None)


def remembered(key: Hashable, read: Callable[[], T], size: Callable[[T], int]) -> T:
    """Return an input that never changes. With room for it, it is read and verified only once."""
    if (memory := current_memory.get()) is None:
        return read()
    if key in memory.inputs:
        return memory.inputs[key]  # type: ignore[no-any-return]
    memory.keep_input(key, value := read(), size(value))
    return value


def _size(arrays: Mapping[str, np.ndarray]) -> int:
    return sum(array.nbytes for array in arrays.values())

"""A model's named arrays, each cut into pages of rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from ncca_scale.linalg.panel import Derived, Tall, read_range
from ncca_scale.partition import Partition

RECENT_BYTES = 2**26

Contents = Mapping[str, np.ndarray | Tall]


class Arrays(Protocol):
    @property
    def contents(self) -> Contents:
        """Every array, in a form that can be written again."""

    def pages(self, name: str) -> Partition: ...

    def cached_page(self, name: str, page: int) -> np.ndarray: ...

    def read(self, name: str) -> np.ndarray: ...

    def lazily(self, name: str) -> Any:
        """Return a NumPy array if it is in memory already, and otherwise a dask array."""


@dataclass(frozen=True, eq=False)
class MemoryArrays:
    contents: dict[str, np.ndarray]

    @classmethod
    def of(cls, contents: Contents) -> "MemoryArrays":
        return cls({name: _whole(array) for name, array in contents.items()})

    def pages(self, name: str) -> Partition:
        return Partition((0, len(self.contents[name])))

    def cached_page(self, name: str, page: int) -> np.ndarray:
        # The kernels are compiled for writable arrays, and joblib may map read-only ones.
        return np.require(self.contents[name], requirements=["C", "W", "E"])

    def read(self, name: str) -> np.ndarray:
        return self.contents[name]

    lazily = read


@dataclass(frozen=True, eq=False)
class PagedArrays:
    """Arrays that are still in a job's workspace. It keeps the last few pages that it read."""

    contents: Contents
    _recent: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    def pages(self, name: str) -> Partition:
        return as_tall(self.contents[name]).partition

    def cached_page(self, name: str, page: int) -> np.ndarray:
        if (found := self._recent.pop((name, page), None)) is None:
            found = np.require(as_tall(self.contents[name]).block(page), requirements=["C", "W"])
        self._recent[name, page] = found
        while len(self._recent) > 1 and sum(a.nbytes for a in self._recent.values()) > RECENT_BYTES:
            del self._recent[next(iter(self._recent))]
        return found

    def read(self, name: str) -> np.ndarray:
        return _whole(self.contents[name])

    lazily = read


def as_tall(array: np.ndarray | Tall) -> Tall:
    if not isinstance(array, np.ndarray):
        return array
    return Derived(
        partial(_only_block, array), Partition((0, len(array))), (array.dtype, array.shape[1:])
    )


def size_of(contents: Contents) -> int:
    """Return the bytes in all the arrays."""
    layouts = [(tall.partition.n_rows, *tall.layout) for tall in map(as_tall, contents.values())]
    return sum(n_rows * dtype.itemsize * int(np.prod(shape)) for n_rows, dtype, shape in layouts)


def embedding_part(contents: Contents) -> Contents:
    """Return the arrays that embedding needs: all but the sample of training rows."""
    return {name: array for name, array in contents.items() if "sample/" not in name}


def _whole(array: np.ndarray | Tall) -> np.ndarray:
    tall = as_tall(array)
    return np.array(read_range(tall, 0, tall.partition.n_rows), tall.layout[0], order="C")


def _only_block(array: np.ndarray, _index: int) -> np.ndarray:
    return array

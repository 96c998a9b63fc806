"""A block is some named arrays, written once. Nobody may change one that was written or read."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

Arrays = Mapping[str, np.ndarray]
Pairs = Iterable[tuple[str, np.ndarray]]
Layouts = Mapping[str, tuple[str, tuple[int, ...]]]
"""Each array's dtype and shape."""

PART = "|"
"""Separates the number of a block's part from the name of an array in it."""


@dataclass(frozen=True, eq=False)
class Block:
    """``block[name]`` reads one array, from memory, a file or another worker."""

    layouts: Layouts
    read: Callable[[str], np.ndarray]

    @classmethod
    def of(cls, arrays: Arrays) -> "Block":
        return cls({name: (a.dtype.str, a.shape) for name, a in arrays.items()}, arrays.__getitem__)

    def __iter__(self) -> Iterator[str]:
        return iter(self.layouts)

    def __contains__(self, name: str) -> bool:
        return name in self.layouts

    def __getitem__(self, name: str) -> np.ndarray:
        return self.read(name)

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...]]:
        """Return an array's dtype and the shape of one of its rows, without reading it."""
        return np.dtype(self.layouts[name][0]), tuple(self.layouts[name][1][1:])

    def nbytes(self, name: str) -> int:
        dtype, shape = self.layouts[name]
        return math.prod(shape) * np.dtype(dtype).itemsize

    @cached_property
    def size(self) -> int:
        return sum(map(self.nbytes, self))

    def items(self) -> Pairs:
        return ((name, self[name]) for name in self)

    def read_all(self) -> dict[str, np.ndarray]:
        """Return copies, which the caller may change."""
        return {name: array.copy() for name, array in self.items()}

    def part(self, number: int) -> "Block":
        prefix = f"{number}{PART}"
        return Block(self._parts.get(str(number), {}), lambda name: self.read(prefix + name))

    @cached_property
    def _parts(self) -> Mapping[str, Layouts]:
        parts = defaultdict[str, dict](dict)
        for name, layout in self.layouts.items():
            number, _, own = name.partition(PART)
            parts[number][own] = layout
        return parts


def in_parts(parts: Iterable[tuple[int, Arrays | Block]]) -> Pairs:
    """Name arrays so that `Block.part` finds them. A number may come again, with other names."""
    return ((f"{number}{PART}{name}", part[name]) for number, part in parts for name in part)


class BlockStore(Protocol):
    """Where the blocks under one root are."""

    def write(self, url: str, arrays: Pairs) -> None: ...

    def find(self, url: str) -> Block | None: ...

    def open(self, url: str) -> Block: ...

    def parts(self, urls: Sequence[str], number: int) -> list[Block]:
        """Return the same part of several blocks, with one message for each worker."""
        return [self.open(url).part(number) for url in urls]

    def remove(self, url: str) -> None:
        """Drop a block, or all those of a folder."""


def under(folder: str, urls: Iterable[str]) -> list[str]:
    prefix = f"{folder}/"
    return [url for url in urls if url.startswith(prefix) or url == folder]

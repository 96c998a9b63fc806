"""Private: rows cut into consecutive blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np


@dataclass(frozen=True)
class Partition:
    """Block ``i`` holds the rows from ``bounds[i]`` up to ``bounds[i + 1]``."""

    bounds: tuple[int, ...]

    @classmethod
    def of_size(cls, n_rows: int, block_rows: int) -> "Partition":
        return cls((*range(0, n_rows, block_rows), n_rows))

    @property
    def n_rows(self) -> int:
        return self.bounds[-1]

    @property
    def blocks(self) -> range:
        return range(len(self))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return pairwise(self.bounds)

    def __add__(self, other: "Partition") -> "Partition":
        return Partition((*self.bounds, *(self.n_rows + bound for bound in other.bounds[1:])))

    def span(self, block: int) -> tuple[int, int]:
        return self.bounds[block], self.bounds[block + 1]

    def size(self, block: int) -> int:
        return self.bounds[block + 1] - self.bounds[block]

    def block_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, rows, side="right") - 1


def group_by(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each label that occurs, in order, with the ascending positions that have it."""
    if len(labels) == 0:
        return
    if labels.max() < 2**15:
        labels = labels.astype(np.int16)  # NumPy sorts 16-bit keys by radix.
    order = np.argsort(labels, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield int(labels[positions[0]]), positions

"""Where each cell's rows lie in cell order, and which cells a row probes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors.base import Neighbors, Page
from ncca_scale.neighbors.scan import Scan
from ncca_scale.partition import Partition

NO_CELL = 2**16 - 1
"""In a row's probes, after the last."""
_RANKED_AT_ONCE = 4096
_RANK_POWER = 0.6
_CAP = 8  # Times the mean size. Only a set of (nearly) identical rows gets there.


@dataclass(frozen=True)
class Cells:
    """Cell ``c`` holds the positions from ``offsets[c]`` up to ``offsets[c + 1]``.

    A probe of a cell reads at most ``cap`` rows, which are spread evenly over the whole cell.
    """

    offsets: np.ndarray
    cap: int

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> "Cells":
        return cls(np.concatenate([[0], np.cumsum(sizes)]), int(_CAP * sizes.mean()) + 1)

    @property
    def starts(self) -> np.ndarray:
        return self.offsets[:-1]

    @property
    def stops(self) -> np.ndarray:
        return np.minimum(self.offsets[1:], self.starts + self.cap)

    def page(self, first: int, rows: np.ndarray, keys: np.ndarray) -> Page:
        """Return the page of the rows that begin at position ``first``."""
        starts, stops = ((ends - first).clip(0, len(rows)) for ends in (self.starts, self.stops))
        return Page(rows, keys, starts, stops)

    def visits(self, probes: np.ndarray, pages: Partition) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each page that is probed, with the queries that probe it."""
        bounds = np.array(pages.bounds)
        for first in range(0, len(pages), 64):  # One bit for each page.
            edges = bounds[first : first + 65]
            inside = np.maximum.outer(self.starts, edges[:-1]) < np.minimum.outer(
                self.stops, edges[1:]
            )
            bits = np.uint64(1) << np.arange(len(edges) - 1, dtype=np.uint64)
            # NO_CELL is clipped to the last entry, which is on no page.
            of_cell = np.append((inside * bits).sum(axis=1, dtype=np.uint64), np.uint64(0))
            reached = np.zeros(len(probes), np.uint64)
            for start in range(0, len(probes), 4096):
                batch = slice(start, start + 4096)
                reached[batch] = np.bitwise_or.reduce(
                    of_cell.take(probes[batch], mode="clip"), axis=1
                )
            for page, bit in enumerate(bits, first):
                if len(queries := np.flatnonzero(reached & bit)):
                    yield page, queries

    def probes_to_find(self, k: int) -> int:
        """Return how many probes are sure to meet ``k`` rows."""
        return int(np.searchsorted(np.cumsum(np.sort(self.stops - self.starts)), k)) + 1

    def positions(self, homes: np.ndarray, earlier: np.ndarray, ratio: float) -> np.ndarray:
        """Place a block's rows, given how many rows of each cell the blocks before it hold.

        Rows stride through their cell by about ``ratio`` of its size, so that any part of a cell
        is a fair sample of it even if the input is sorted.
        """
        sizes, counts = np.diff(self.offsets), np.bincount(homes, minlength=len(self.starts))
        strides = np.maximum(1, np.rint(ratio * sizes).astype(np.int64))
        while (shared := (np.gcd(strides, sizes) > 1) & (sizes > 0)).any():
            strides += shared
        order, ranks = np.argsort(homes, kind="stable"), np.empty(len(homes), np.int64)
        ranks[order] = np.arange(len(homes)) + np.repeat(earlier + counts - counts.cumsum(), counts)
        return np.asarray(self.offsets[homes] + ranks * strides[homes] % sizes[homes])


@dataclass(frozen=True)
class Reach:
    """How many cells a row probes: ``usual``; or with a ``slack``, a third to 1.5 times as many.

    A row that is deep inside its cell needs few. One that lies between many needs them all.
    """

    usual: int
    slack: float | None = None
    least: int = 1

    @property
    def most(self) -> int:
        return max(self.least, self.usual if self.slack is None else 3 * self.usual // 2)

    def remoteness(self, distances: np.ndarray) -> np.ndarray:
        """Return the slack at which each is probed, given squared distances to ranked cells."""
        distances = distances.astype(np.float64)
        farther = distances / np.maximum(distances[:, :1], 1e-30) - 1
        farther *= np.arange(distances.shape[1]) ** _RANK_POWER
        farther[:, : max(self.least, -(-self.usual // 3))] = 0
        return np.asarray(farther)

    def probes(self, ranked: Neighbors) -> np.ndarray:
        if self.slack is None:
            return ranked.keys
        return np.where(self.remoteness(ranked.distances) <= self.slack, ranked.keys, NO_CELL)


def nearest_cells(rows: np.ndarray, centroids: np.ndarray, reach: int | Reach) -> np.ndarray:
    """Return each row's probes: its nearest cells, nearest first."""
    reach = Reach(reach) if isinstance(reach, int) else reach
    probes = np.zeros((len(rows), min(reach.most, len(centroids))), np.uint16)
    if len(centroids) > 1:
        numbers = np.arange(len(centroids))
        for start in range(0, len(rows), _RANKED_AT_ONCE):
            batch = slice(start, start + _RANKED_AT_ONCE)
            ranked = Scan().nearest_of_all(rows[batch], centroids, numbers, probes.shape[1])
            probes[batch] = reach.probes(ranked)
    return probes

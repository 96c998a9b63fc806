"""K-means cells, and where each one's rows lie in cell order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ncca_scale.neighbors.base import Page
from ncca_scale.neighbors.scan import Scan
from ncca_scale.storage.partition import Partition, group_by

_BRANCHES = 32
_SPLIT_STEPS = 6
_POLISH_STEPS = 2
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
            of_cell = (inside * bits).sum(axis=1, dtype=np.uint64)
            reached = np.zeros(len(probes), np.uint64)
            for start in range(0, len(probes), 4096):
                batch = slice(start, start + 4096)
                reached[batch] = np.bitwise_or.reduce(of_cell[probes[batch]], axis=1)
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
        positions = np.empty(len(homes), np.int64)
        for cell, members in group_by(homes):
            size = int(self.offsets[cell + 1] - self.offsets[cell])
            stride = max(1, round(ratio * size))
            while math.gcd(stride, size) != 1:
                stride += 1
            ranks = earlier[cell] + np.arange(len(members))
            positions[members] = self.offsets[cell] + ranks * stride % size
        return positions


def nearest_cells(rows: np.ndarray, centroids: np.ndarray, n_probes: int) -> np.ndarray:
    """Return each row's probes: its nearest cells, nearest first."""
    probes = np.zeros((len(rows), min(n_probes, len(centroids))), np.uint16)
    if len(centroids) > 1:
        numbers = np.arange(len(centroids))
        for start in range(0, len(rows), 2048):
            batch = slice(start, start + 2048)
            probes[batch] = (
                Scan().nearest_of_all(rows[batch], centroids, numbers, probes.shape[1]).keys
            )
    return probes


def train_centroids(sample: np.ndarray, n_cells: int, seed: int) -> np.ndarray:
    """Return about ``n_cells`` centroids with similar shares of the sample, near ones adjacent.

    Splitting recursively gives dense regions their share of cells, whatever the skew.
    """
    rng = np.random.default_rng(seed)
    share = len(sample) / n_cells
    leaves = []
    pending = [np.arange(len(sample))]
    while pending:
        members = pending.pop()
        rows = sample[members]
        branches = min(_BRANCHES, round(len(members) / share))
        groups = _split(rows, branches, rng) if branches > 1 else []
        if len(groups) > 1:
            pending += [members[group] for group in reversed(groups)]
        else:
            leaves.append(rows.mean(axis=0, dtype=np.float64))
    centroids = np.array(leaves[: 2**16 - 1], np.float32)
    for _ in range(_POLISH_STEPS):
        centroids = _lloyd_step(sample, centroids, smallest=max(1, int(share / 8)))
    return centroids


def _split(rows: np.ndarray, branches: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return k-means groups, each followed by its nearest; one group if all rows are the same."""
    some = rows[rng.permutation(len(rows))[: 256 * branches]]
    centroids = np.unique(some[:branches], axis=0)
    if len(centroids) == 1:
        farthest = np.abs(rows - centroids).sum(axis=1).argmax()
        centroids = np.vstack([centroids, rows[farthest]])
    for _ in range(_SPLIT_STEPS):
        centroids = _lloyd_step(some, centroids, smallest=1)
    gaps = np.linalg.norm(centroids[:, None] - centroids, axis=2)
    tour = [int(gaps.sum(axis=1).argmax())]
    while len(tour) < len(centroids):
        gaps[:, tour[-1]] = np.inf
        tour.append(int(gaps[tour[-1]].argmin()))
    return [group for _, group in group_by(nearest_cells(rows, centroids[tour], 1)[:, 0])]


def _lloyd_step(rows: np.ndarray, centroids: np.ndarray, smallest: int) -> np.ndarray:
    homes = nearest_cells(rows, centroids, 1)[:, 0]
    counts = np.bincount(homes, minlength=len(centroids))
    shape = len(centroids), len(rows)
    members = sparse.csc_array(
        (np.ones(len(rows), np.float32), homes, np.arange(len(rows) + 1)), shape
    )
    kept = counts >= smallest
    return np.asarray((members @ rows)[kept] / counts[kept, None], np.float32)

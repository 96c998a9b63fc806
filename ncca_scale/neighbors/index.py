"""Searching a model's training rows for new rows, one page at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors.base import Neighbors
from ncca_scale.neighbors.cells import NO_CELL, Cells, Reach, nearest_cells
from ncca_scale.neighbors.scan import Scan, nearest_first
from ncca_scale.partition import Partition, group_by

# With this many queries for each cell, it pays to read the pages twice, so that every query has
# met its nearest cell before any other.
_BUSY_CELL = 100


@dataclass(frozen=True)
class Index:
    """``read(name, page)`` gives one page of an array whose rows are in cell order.

    ``slack`` is that of a `Reach`, and holds for at most ``trained_k`` neighbours.
    """

    read: Callable[[str, int], np.ndarray]
    pages: Partition
    centroids: np.ndarray
    cells: Cells
    probes: int
    compiled: bool
    slack: float | None = None
    trained_k: int = 0

    def nearest(self, queries: np.ndarray, k: int) -> Neighbors:
        slack = self.slack if k <= self.trained_k else None
        reach = Reach(self.probes, slack, self.cells.probes_to_find(k))
        probes = nearest_cells(queries, self.centroids, reach)
        # In cell order a batch shares its cells, which makes the products large.
        order = np.argsort(probes[:, 0], kind="stable")
        queries, probes = queries[order], probes[order]
        found, scan = Neighbors.empty(len(queries), k), Scan(self.compiled)
        busy = np.count_nonzero(probes != NO_CELL) > _BUSY_CELL * len(self.centroids)
        for part in nearest_first(probes) if busy else [probes]:
            for index, members in self.cells.visits(part, self.pages):
                stored = self.read("rows", index), self.read("keys", index)
                page, best = self.cells.page(self.pages.bounds[index], *stored), found[members]
                (scan.offer if busy else scan.improve)(best, queries[members], part[members], page)
                found[members] = best
        return found[np.argsort(order)]

    def gather(self, name: str, positions: np.ndarray) -> np.ndarray:
        """Return the rows of an array at these positions."""
        flat, result = positions.ravel(), None
        for index, slots in group_by(self.pages.block_of(flat)):
            values = self.read(name, index).take(flat[slots] - self.pages.bounds[index], axis=0)
            if result is None:
                result = np.empty((len(flat), values.shape[1]), values.dtype)
            result[slots] = values
        assert result is not None
        return result.reshape(*positions.shape, -1)

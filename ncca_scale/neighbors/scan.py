"""The scan: GEMM against each query's nearest cells. With one cell it is exact search."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors import exact
from ncca_scale.neighbors.base import Neighbors, Page, Queries

_BATCH_QUERIES = 2**16


@dataclass(frozen=True)
class Scan:
    """Without ``compiled`` there must be a single cell."""

    compiled: bool = True

    def at_home(self, page: Page, probes: np.ndarray, k: int) -> Neighbors:
        return self.nearest(page.rows, probes, page, k)

    def for_visitors(self, page: Page, visitors: Queries, found: Neighbors) -> None:
        self.improve(found, visitors.rows, visitors.probes, page)

    def nearest(self, queries: np.ndarray, probes: np.ndarray, page: Page, k: int) -> Neighbors:
        found = Neighbors.empty(len(queries), k)
        self.improve(found, queries, probes, page)
        return found

    def nearest_of_all(
        self, queries: np.ndarray, rows: np.ndarray, keys: np.ndarray, k: int
    ) -> Neighbors:
        return self.nearest(
            queries, np.zeros((len(queries), 1), np.uint16), Page.whole(rows, keys), k
        )

    def improve(
        self, found: Neighbors, queries: np.ndarray, probes: np.ndarray, page: Page
    ) -> None:
        """Merge into ``found`` the page's part of each query's probed cells."""
        for part in nearest_first(probes):
            self.offer(found, queries, part, page)

    def offer(self, found: Neighbors, queries: np.ndarray, probes: np.ndarray, page: Page) -> None:
        """Like `improve`, but in the order of the cells."""
        if not self.compiled:
            exact.improve(found, queries, page)
            return
        from ncca_scale.kernels.scan import scan

        queries, probes, rows = map(np.ascontiguousarray, (queries, probes, page.rows))
        for start in range(0, len(queries), _BATCH_QUERIES):
            batch = slice(start, start + _BATCH_QUERIES)
            asking = queries[batch], probes[batch]
            stored = page.starts, page.stops, rows, page.keys
            scan(*asking, *stored, found.distances[batch], found.keys[batch])


def nearest_first(probes: np.ndarray) -> list[np.ndarray]:
    """Split off each query's nearest cell: after it, few rows of the others pass the filter."""
    return [probes] if probes.shape[1] == 1 else [probes[:, :1], probes[:, 1:]]

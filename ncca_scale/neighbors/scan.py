"""The scan: GEMM against each query's nearest cells. With one cell it is exact search."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors import exact
from ncca_scale.neighbors.base import Neighbors, Page, Queries

_BATCH_QUERIES = 2**15


@dataclass(frozen=True)
class Scan:
    """Without ``compiled`` there must be a single cell."""

    compiled: bool = True

    def at_home(self, page: Page, probes: np.ndarray, k: int) -> Neighbors:
        return self.nearest(page.rows, probes, page, k)

    def host(self, page: Page, visitors: Queries, found: Neighbors) -> None:
        self.improve(found, visitors.rows, visitors.probes, page)

    def nearest(self, queries: np.ndarray, probes: np.ndarray, page: Page, k: int) -> Neighbors:
        found = Neighbors.empty(len(queries), k)
        self.improve(found, queries, probes, page)
        return found

    def nearest_of_all(
        self, queries: np.ndarray, rows: np.ndarray, labels: np.ndarray, k: int
    ) -> Neighbors:
        return self.nearest(
            queries, np.zeros((len(queries), 1), np.uint16), Page.whole(rows, labels), k
        )

    def improve(
        self, found: Neighbors, queries: np.ndarray, probes: np.ndarray, page: Page
    ) -> None:
        """Merge into ``found`` the page's part of each query's probed cells."""
        if not self.compiled:
            exact.improve(found, queries, page)
            return
        from ncca_scale.neighbors._kernels import scan

        stored = page.starts, page.stops, page.rows, page.labels
        for start in range(0, len(queries), _BATCH_QUERIES):
            batch = slice(start, start + _BATCH_QUERIES)
            # The nearest cell goes first: after it, few rows of the others pass the filter.
            for ranks in ((0, 1), (1, probes.shape[1])):
                scan(
                    queries[batch],
                    probes[batch],
                    *ranks,
                    *stored,
                    found.distances[batch],
                    found.labels[batch],
                )

"""The scan: GEMM against each query's nearest cells. With one cell it is exact search."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.neighbors import exact
from ncca_scale.neighbors.base import Neighbors, Page, Queries

_BATCH_QUERIES = 2**15
_SAMPLED_PAIRS = 2048
_WORTH_SAMPLING = 1e7  # Pairs of a query and a row.
_PASS_COST = 1000  # Of a row that passes the filter, in columns of the filter.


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
        width = filter_width(queries, found.distances[:, -1], probes, page)
        for start in range(0, len(queries), _BATCH_QUERIES):
            batch = slice(start, start + _BATCH_QUERIES)
            asking = queries[batch], np.ascontiguousarray(queries[batch, :width]), probes[batch]
            stored = page.starts, page.stops, rows, page.keys
            scan(*asking, *stored, found.distances[batch], found.keys[batch])


def nearest_first(probes: np.ndarray) -> list[np.ndarray]:
    """Split off each query's nearest cell: after it, few rows of the others pass the filter."""
    return [probes] if probes.shape[1] == 1 else [probes[:, :1], probes[:, 1:]]


def filter_width(queries: np.ndarray, bounds: np.ndarray, probes: np.ndarray, page: Page) -> int:
    """Return how many leading columns make the cheapest filter, from a sample of the work.

    Columns are in order of variance, so a few of them often rule out nearly every row.
    """
    dims, sizes = queries.shape[1], page.stops - page.starts
    if probes.size * sizes.mean() < _WORTH_SAMPLING or np.isinf(bounds).mean() > 0.01:
        return int(dims)
    rng = np.random.default_rng(0)
    drawn = rng.integers(probes.size, size=4 * _SAMPLED_PAIRS)
    drawn = drawn[sizes[probes.flat[drawn]] > 0][:_SAMPLED_PAIRS]
    asking, cells = drawn // probes.shape[1], probes.flat[drawn]
    rows = page.rows[page.starts[cells] + rng.integers(sizes[cells])]
    passed = np.square(queries[asking] - rows).cumsum(axis=1) <= bounds[asking, None]
    # One more than was seen, so that a thin sample favours the full width.
    shares = (passed.sum(axis=0) + (np.arange(dims) < dims - 1)) / (len(drawn) + 1)
    return 1 + int(np.argmin(np.arange(dims) + _PASS_COST * shares))

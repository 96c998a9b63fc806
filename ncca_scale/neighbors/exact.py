"""Exact search by blocked GEMM in NumPy, for inputs too small to wait for a compiler."""

import numpy as np

from ncca_scale.neighbors.base import Neighbors, Page, squared_distances

_TILE_ENTRIES = 2**19


def improve(found: Neighbors, queries: np.ndarray, page: Page) -> None:
    """Merge each query's nearest rows of the whole page into ``found``."""
    k = min(found.keys.shape[1], len(page.rows))
    rows = page.rows.astype(np.float64)
    norms = np.einsum("ij,ij->i", rows, rows)
    step = max(1, _TILE_ENTRIES // len(rows))
    for start in range(0, len(queries), step):
        batch = slice(start, start + step)
        wide = queries[batch].astype(np.float64)
        scores = (-2 * wide) @ rows.T
        scores += norms
        # The product only shortlists. Ranking by direct distances makes the result independent
        # of how BLAS rounds a batch of this shape.
        cutoff = np.partition(scores, k - 1, axis=1)[:, k - 1]
        lengths = np.einsum("ij,ij->i", wide, wide)
        cutoff += 1e-5 * np.abs(cutoff + lengths) + 1e-13 * lengths
        query, row = np.divmod(np.flatnonzero(scores <= cutoff[:, None]), len(rows))
        distances = np.empty(len(query), np.float32)
        for first in range(0, len(query), 4096):
            pairs = slice(first, first + 4096)
            distances[pairs] = squared_distances(
                queries[batch][query[pairs]], page.rows[row[pairs]]
            )
        order = np.lexsort((page.keys[row], distances, query))
        best = order[np.searchsorted(query, np.arange(len(wide)))[:, None] + np.arange(k)]
        found[batch] = found[batch].merged(Neighbors(distances[best], page.keys[row[best]]))

"""Raw rows in steps that fit in memory."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.views.base import Rows, View


def step_rows(n_columns: int, density: float | None = None, size: int = BATCH_BYTES) -> int:
    """Return how many rows make about ``size`` bytes, as float64."""
    return max(1, int(size / (8 * n_columns * (1 if density is None else 2 * density) + 8)))


def batches(view: View, start: int, stop: int) -> Iterator[Rows]:
    """Yield the rows of a range in order, decoding each stored chunk once."""
    step = step_rows(view.n_columns, view.density)
    stride = view.chunk_rows * max(1, step // view.chunk_rows)
    for first in range(start - start % stride, stop, stride):
        rows = view.read(max(first, start), min(first + stride, stop))
        yield from pieces(rows, step)


def pieces(rows: Rows, step: int) -> Iterator[Rows]:
    for start in range(0, rows.shape[0], step):
        yield rows if rows.shape[0] <= step else rows[start : start + step]


def unit_length(rows: Rows) -> Rows:
    """Scale each row to length 1, which makes Euclidean neighbours the cosine ones."""
    rows = rows.astype(np.float64)
    squares = rows.power(2).sum(axis=1) if sparse.issparse(rows) else np.square(rows).sum(axis=1)
    factors = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    return sparse.diags_array(factors) @ rows if sparse.issparse(rows) else rows * factors[:, None]


def dense(rows: Rows) -> np.ndarray:
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows)

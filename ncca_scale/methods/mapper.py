"""From a view's raw rows to their embedding, and the figures that are streamed through that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from ncca_scale.reduce.moments import Moments, moments_of
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.reduce.rows import batches
from ncca_scale.runtime.job import Job
from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import Rows, View

_RAW_BYTES = 2**26
_MOST_ROWS = 2**16


@dataclass(frozen=True)
class Mapper:
    reducer: Reducer
    extension: Callable[[np.ndarray], np.ndarray]
    rotation: np.ndarray

    def __call__(self, rows: Rows) -> np.ndarray:
        return self.embed(self.reducer(rows))

    def embed(self, reduced: np.ndarray) -> np.ndarray:
        return np.asarray(self.extension(reduced) @ self.rotation, np.float32)

    def span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        """Embed a range of a view. Only its reduced rows are held all at once."""
        return self.embed(np.concatenate([self.reducer(rows) for rows in batches(view, *span)]))


def block_rows(
    n_columns: int, n_rows: int = _MOST_ROWS, slots: int = 1, density: float | None = None
) -> int:
    """Return the rows for one task: many, so that they share cells, but some for every slot."""
    fitting = int(_RAW_BYTES / (4 * n_columns * (1 if density is None else 2 * density) + 4))
    return max(1, min(fitting, _MOST_ROWS, max(1024, -(-n_rows // slots))))


def spans(view: View, slots: int) -> Partition:
    return Partition.of_size(
        view.n_rows, block_rows(view.n_columns, view.n_rows, slots, view.density)
    )


def correlations(job: Job, mappers: Sequence[Mapper], views: Sequence[View]) -> np.ndarray:
    """Return each component's correlation between the views; 0 for a constant component."""
    blocks = spans(views[0], job.runner.resources.slots)
    return paired_correlations(job.fold(partial(_moments, mappers, views), blocks, add))


def paired_correlations(moments: Moments) -> np.ndarray:
    width = len(moments.mean) // 2
    spreads = np.sqrt(moments.variance[:width] * moments.variance[width:])
    covariances = moments.covariance.diagonal(width)
    return np.divide(covariances, spreads, out=np.zeros(width), where=spreads > 0)


def _moments(mappers: Sequence[Mapper], views: Sequence[View], span: tuple[int, int]) -> Moments:
    return moments_of(
        [np.hstack([m.span(view, span) for m, view in zip(mappers, views, strict=True)])]
    )

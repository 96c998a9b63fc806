"""How far new rows are from the training rows, against the training rows' own distance."""

from functools import partial

import numpy as np

from ncca_scale.embedding.driver import block_rows
from ncca_scale.linalg.panel import Panel, sampled
from ncca_scale.neighbors.base import make_keys
from ncca_scale.neighbors.scan import Scan
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.reduce.rows import batches
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View

_REFERENCE_ROWS = 2048
_MEASURED_ROWS = 4096
_NEIGHBORS = 5
_SHORTEST = 1e-3  # In reduced units. Discrete data has an own distance of 0.


def reference_rows(job: Job, rows: Panel, seed: int) -> np.ndarray:
    """Return the sample of reduced training rows that a model keeps."""
    parts = job.map(partial(sampled, rows, _REFERENCE_ROWS, seed), rows.partition.blocks)
    return np.concatenate([values for _, values in parts])


def drift(
    job: Job, reducer: Reducer, reference: np.ndarray, view: View, start: int, stop: int
) -> float:
    """Return the mean distance to the nearest reference rows, over theirs to one another."""
    k = min(_NEIGHBORS, len(reference) - 1)
    share = min(1, _MEASURED_ROWS / (stop - start))
    step = block_rows(view.n_columns, density=view.density)
    blocks = [(first, min(first + step, stop)) for first in range(start, stop, step)]
    new = np.concatenate(job.map(partial(_sample, reducer, view, share), blocks))
    own = _distances(reference, reference, k + 1)[:, 1:].mean()
    return float(max(_distances(new, reference, k).mean(), _SHORTEST) / max(own, _SHORTEST))


def _sample(reducer: Reducer, view: View, share: float, span: tuple[int, int]) -> np.ndarray:
    rng, parts = np.random.default_rng(span[0]), []
    for rows in batches(view, *span):
        parts.append(
            reducer(rows[rng.permutation(rows.shape[0])[: int(np.ceil(share * rows.shape[0]))]])
        )
    return np.concatenate(parts)


def _distances(queries: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    numbers = np.arange(len(rows))
    found = Scan(compiled=False).nearest_of_all(queries, rows, make_keys(numbers, numbers), k)
    return np.sqrt(found.distances.astype(np.float64))

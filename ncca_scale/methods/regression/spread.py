"""How far off a prediction may be, from the errors on the nearest held-out rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ncca_scale.methods.regression.ridge import squared_distances

_COVERAGE, _DEVIATIONS = 0.9, 1.645
_NEIGHBORS = 50
_PLACE_DIMS = 32
_FLOOR = 0.05  # Of a column's mean error, so that no neighbourhood claims to be certain.
_STEP_ROWS = 512


class Spread(NamedTuple):
    """``errors`` are absolute, and scaled so that ±1.645 local means hold 90% of each column's."""

    places: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, scores: np.ndarray, errors: np.ndarray, runs: np.ndarray
    ) -> "Spread":
        """Learn from held-out rows, their predicted scores, and their columns' absolute errors."""
        places = _places(rows, scores)
        floored = errors + _FLOOR * errors.mean(axis=0)
        # A new row has no near copy among these, so a row's own run is left out here.
        local = _local_means(places, places, floored, runs)
        ratios = np.divide(errors, local, out=local, where=local > 0)
        level = min(1, _COVERAGE * (1 + 1 / len(errors)))
        floored *= np.quantile(ratios, level, axis=0) / _DEVIATIONS
        return cls(places, floored.astype(np.float32))

    def __call__(self, reduced: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return _local_means(_places(reduced, scores), self.places, self.errors)


def _places(reduced: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Rows are alike if their inputs and their predictions are. Both have lengths of about 1."""
    return np.hstack([reduced[:, :_PLACE_DIMS], scores[:, :_PLACE_DIMS]], dtype=np.float64)


def _local_means(
    queries: np.ndarray, places: np.ndarray, values: np.ndarray, runs: np.ndarray | None = None
) -> np.ndarray:
    k = max(1, min(_NEIGHBORS, len(places) // 2))
    means = np.empty((len(queries), values.shape[1]), values.dtype)
    for start in range(0, len(queries), _STEP_ROWS):
        part = slice(start, start + _STEP_ROWS)
        distances = squared_distances(queries[part], places)
        if runs is not None:
            distances += 1e6 * (runs[part, None] == runs)
            np.fill_diagonal(distances[:, start:], np.inf)
        nearest = np.sort(np.argpartition(distances, k - 1, axis=1)[:, :k], axis=1).ravel()
        weights = np.full(len(nearest), 1 / k, values.dtype), nearest
        starts = np.arange(0, len(nearest) + 1, k)
        means[part] = sparse.csr_array((*weights, starts), distances.shape) @ values
    return means

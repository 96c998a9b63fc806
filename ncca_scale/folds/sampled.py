"""Folds of rows that are in memory: a model's kept sample, or a network's training set."""

import numpy as np

SAMPLED_RUNS = 200
_FEWEST_SAMPLED_GROUPS = 8
_VALIDATION_ROWS, _VALIDATION_FRACTION = 1000, 0.02


def units_of_sample(numbers: np.ndarray, n_rows: int, groups: np.ndarray | None) -> np.ndarray:
    """Return the units of some of ``n_rows`` rows: their groups, if those are enough, or runs."""
    if groups is not None and len(np.unique(groups[numbers])) >= _FEWEST_SAMPLED_GROUPS:
        return np.asarray(groups[numbers])
    return np.asarray(numbers * SAMPLED_RUNS // n_rows)


def k_folds(units: np.ndarray, count: int) -> np.ndarray:
    """Return the fold of each row in memory."""
    return np.asarray(np.unique(units, return_inverse=True)[1] % count)


def n_validation_rows(n_rows: int) -> int:
    """Return how many rows to hold out, where they are independent and in random order."""
    return max(min(n_rows // 5, _VALIDATION_ROWS), int(_VALIDATION_FRACTION * n_rows))

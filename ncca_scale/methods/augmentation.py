"""Rows that resemble a sample, and are not in it."""

import numpy as np
from threadpoolctl import threadpool_limits

from ncca_scale.neighbors.base import positions_of
from ncca_scale.neighbors.scan import Scan
from ncca_scale.partition import group_by

_NEIGHBORHOOD = 48
_OWN_SHARE = 0.7
_GROUP = 8
SMALLEST_GROUP = 4


def augmented_rows(sample: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Move random rows part of the way to a draw from a Gaussian fitted to their neighbours."""
    homes = np.sort(rng.integers(len(sample), size=count))
    used, k = np.unique(homes), max(2, min(_NEIGHBORHOOD, len(sample) // 8))
    found = Scan(compiled=False).nearest_of_all(sample[used], sample, np.arange(len(sample)), k)
    rows = np.empty((count, sample.shape[1]), np.float32)
    for near, (home, slots) in zip(positions_of(found.keys), group_by(homes), strict=True):
        centre = sample[near].mean(axis=0)
        mixing = rng.normal(0, np.sqrt((1 - _OWN_SHARE**2) / (k - 1)), (len(slots), k))
        rows[slots] = centre + _OWN_SHARE * (sample[home] - centre)
        rows[slots] += mixing.astype(np.float32) @ (sample[near] - centre)
    return rows


def group_means(sample: np.ndarray, seed: int) -> np.ndarray:
    """Return the means of disjoint groups of similar rows; smaller groups are left out."""
    from sklearn.cluster import KMeans

    sample = np.unique(sample, axis=0)  # A mean of copies would be a row as it was.
    with threadpool_limits(1):
        found = KMeans(
            max(1, len(sample) // _GROUP), init="random", n_init=1, random_state=seed % 2**32
        ).fit(sample)
    groups = [rows for _, rows in group_by(found.labels_)]
    large = [rows for rows in groups if len(rows) >= SMALLEST_GROUP] or [np.arange(len(sample))]
    return np.array([sample[rows].mean(axis=0) for rows in large])

"""What the views' embeddings say together. A view that a sample lacks is a row of NaN."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np


def joint(embeddings: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean of the views that each sample has."""
    return _mean_of_present(embeddings)


@dataclass(frozen=True)
class Evidence:
    """Takes each component of a true pair for two normal values with that correlation.

    A score is the log of how much likelier the values are for a true pair than for a random one.
    ``rotation`` is the model's: the components are independent before it.
    """

    correlations: np.ndarray
    rotation: np.ndarray

    def __call__(self, embeddings: Sequence[np.ndarray]) -> np.ndarray:
        """Return one column: the mean score of each sample's pairs of views."""
        return _mean_of_present(
            [self._score(f, g)[:, None] for f, g in combinations(embeddings, 2)]
        )

    def queries(self, f: np.ndarray) -> np.ndarray:
        """Return points whose nearest `candidates` have the highest scores."""
        return np.asarray(f @ self.rotation.T / np.sqrt(1 - self.correlations**2), np.float32)

    def candidates(self, g: np.ndarray) -> np.ndarray:
        return np.asarray(self.queries(g) * self.correlations, np.float32)

    def query_vectors(self, f: np.ndarray) -> np.ndarray:
        """Return vectors whose inner product with `candidate_vectors` is the score. NaN stays."""
        points = self.queries(f)
        own = self.scores(f, np.square(points).sum(axis=1, keepdims=True))
        return np.hstack([points, 0 * own + 1, own])

    def candidate_vectors(self, g: np.ndarray) -> np.ndarray:
        points = self.candidates(g)
        own = np.einsum("ij,ij->i", points, points)[:, None] / -2
        return np.hstack([points, own, np.ones_like(own)])

    def scores(self, f: np.ndarray, squared_distances: np.ndarray) -> np.ndarray:
        """Return those of each query's candidates, given a row of their distances."""
        own = np.square(f).sum(axis=1, keepdims=True) - np.log(1 - self.correlations**2).sum()
        return np.asarray((own - squared_distances) / 2, np.float32)

    def _score(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        squares = np.square(self.queries(f) - self.candidates(g)).sum(axis=1, keepdims=True)
        return self.scores(f, squares)[:, 0]


def _mean_of_present(arrays: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(arrays, axis=0) / (~np.isnan(arrays)).sum(axis=0), np.float32)

"""What every search takes and gives.

Training rows are stored in cell order. A row's *label* packs its original number above its
position in that order, so one integer finds both, and ties go to the earlier original row.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

EMPTY = np.iinfo(np.int64).max
"""The label of a slot that has no neighbour; its distance is infinite."""


def make_labels(ids: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (ids.astype(np.int64) << 32) | positions


def ids_of(labels: np.ndarray) -> np.ndarray:
    return labels >> 32


def positions_of(labels: np.ndarray) -> np.ndarray:
    return labels & 0xFFFFFFFF


@dataclass(frozen=True)
class Neighbors:
    """Each query's squared distances (float32), ascending, and labels."""

    distances: np.ndarray
    labels: np.ndarray

    @classmethod
    def empty(cls, n_queries: int, k: int) -> "Neighbors":
        return cls(np.full((n_queries, k), np.inf, np.float32), np.full((n_queries, k), EMPTY))

    def __getitem__(self, queries: slice | np.ndarray) -> "Neighbors":
        return Neighbors(self.distances[queries], self.labels[queries])

    def __setitem__(self, queries: slice | np.ndarray, other: "Neighbors") -> None:
        self.distances[queries], self.labels[queries] = other.distances, other.labels

    def absorb(self, queries: np.ndarray, other: "Neighbors", compiled: bool) -> None:
        """Merge in more neighbours of some distinct queries."""
        if compiled:
            from ncca_scale.neighbors._kernels import absorb

            absorb(self.distances, self.labels, queries, other.distances, other.labels)
        else:
            self[queries] = self[queries].merged(other)

    def merged(self, other: "Neighbors") -> "Neighbors":
        """Return the nearest distinct neighbours of both; ``other`` may be of any width."""
        distances = np.hstack([self.distances, other.distances])
        labels = np.hstack([self.labels, other.labels])
        # Non-negative floats sort as their bits do, so one integer sort orders by both keys.
        keys = (distances.view(np.int32).astype(np.int64) << 32) | ids_of(labels)
        order = np.argsort(keys, axis=1, kind="stable")
        order += np.arange(0, keys.size, keys.shape[1])[:, None]
        ordered = labels.take(order)
        repeated = np.zeros(keys.shape, bool)
        repeated[:, 1:] = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != EMPTY)
        if repeated.any():
            order = np.take_along_axis(order, np.argsort(repeated, axis=1, kind="stable"), axis=1)
        order = order[:, : self.labels.shape[1]]
        return Neighbors(distances.take(order), labels.take(order))


@dataclass(frozen=True)
class Page:
    """Consecutive training rows. Its part of cell ``c`` is ``rows[starts[c] : stops[c]]``."""

    rows: np.ndarray
    labels: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def whole(cls, rows: np.ndarray, labels: np.ndarray) -> "Page":
        """All of ``rows`` as the single cell 0."""
        return cls(rows, labels, np.zeros(1, np.int64), np.full(1, len(rows), np.int64))


@dataclass(frozen=True)
class Queries:
    """Rows, with each one's nearest cells (uint16, nearest first) and its own label."""

    rows: np.ndarray
    probes: np.ndarray
    labels: np.ndarray


class Search(Protocol):
    """Each page is searched for its own rows, and then for the rows that visit it."""

    @property
    def compiled(self) -> bool: ...

    def at_home(self, page: Page, probes: np.ndarray, k: int) -> Neighbors:
        """Return whatever neighbours of the page's rows can be found before visitors come."""

    def host(self, page: Page, visitors: Queries, found: Neighbors) -> Neighbors | None:
        """Improve the visitors' ``found``. Return more neighbours of the page's rows, if any."""


def squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By differences, which stay accurate for near rows."""
    difference = left - right
    return np.asarray(np.einsum("...i,...i->...", difference, difference))

"""What every search takes and gives.

Training rows are stored in cell order. A row's *key* packs its original number above its
position in that order, so one integer finds both, and ties go to the earlier original row.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ncca_scale.kernels import EMPTY


def make_keys(ids: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (ids.astype(np.int64) << 32) | positions


def ids_of(keys: np.ndarray) -> np.ndarray:
    return keys >> 32


def positions_of(keys: np.ndarray) -> np.ndarray:
    return keys & 0xFFFFFFFF


@dataclass(frozen=True)
class Neighbors:
    """Each query's squared distances (float32), ascending, and keys."""

    distances: np.ndarray
    keys: np.ndarray

    @classmethod
    def empty(cls, n_queries: int, k: int) -> "Neighbors":
        return cls(np.full((n_queries, k), np.inf, np.float32), np.full((n_queries, k), EMPTY))

    def __getitem__(self, queries: slice | np.ndarray) -> "Neighbors":
        return Neighbors(self.distances[queries], self.keys[queries])

    def __setitem__(self, queries: slice | np.ndarray, other: "Neighbors") -> None:
        self.distances[queries], self.keys[queries] = other.distances, other.keys

    def absorb(self, queries: np.ndarray, other: "Neighbors", compiled: bool) -> None:
        """Merge in more neighbours of some distinct queries."""
        if compiled:
            from ncca_scale.kernels.scan import absorb

            absorb(self.distances, self.keys, queries, other.distances, other.keys)
        else:
            self[queries] = self[queries].merged(other)

    def merged(self, other: "Neighbors") -> "Neighbors":
        """Return the nearest distinct neighbours of both; ``other`` may be of any width."""
        distances = np.hstack([self.distances, other.distances])
        keys = np.hstack([self.keys, other.keys])
        # Non-negative floats sort as their bits do, so one integer sort orders by both keys.
        ranks = (distances.view(np.int32).astype(np.int64) << 32) | ids_of(keys)
        order = np.argsort(ranks, axis=1, kind="stable")
        order += np.arange(0, keys.size, keys.shape[1])[:, None]
        ordered = keys.take(order)
        repeated = np.zeros(keys.shape, bool)
        repeated[:, 1:] = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != EMPTY)
        if repeated.any():
            order = np.take_along_axis(order, np.argsort(repeated, axis=1, kind="stable"), axis=1)
        order = order[:, : self.keys.shape[1]]
        return Neighbors(distances.take(order), keys.take(order))


@dataclass(frozen=True)
class Page:
    """Consecutive training rows. Its part of cell ``c`` is ``rows[starts[c] : stops[c]]``."""

    rows: np.ndarray
    keys: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def whole(cls, rows: np.ndarray, keys: np.ndarray) -> "Page":
        """All of ``rows`` as the single cell 0."""
        return cls(rows, keys, np.zeros(1, np.int64), np.full(1, len(rows), np.int64))


@dataclass(frozen=True)
class Queries:
    """Rows, with each one's nearest cells (uint16, nearest first) and its own key."""

    rows: np.ndarray
    probes: np.ndarray
    keys: np.ndarray


class Search(Protocol):
    """Each page is searched for its own rows, and then for the rows that visit it."""

    @property
    def compiled(self) -> bool: ...

    def at_home(self, page: Page, probes: np.ndarray, k: int) -> Neighbors:
        """Return whatever neighbours of the page's rows can be found before visitors come."""

    def for_visitors(self, page: Page, visitors: Queries, found: Neighbors) -> Neighbors | None:
        """Improve the visitors' ``found``. Return more neighbours of the page's rows, if any."""


def squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By differences, which stay accurate for near rows."""
    difference = left - right
    return np.asarray(np.einsum("...i,...i->...", difference, difference))

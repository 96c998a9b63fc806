"""A new row's embedding as an average over its nearest training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ncca_scale.linalg.panel import Tall, width
from ncca_scale.model import Arrays
from ncca_scale.model.arrays import Contents, PagedArrays, as_tall
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.neighbors.base import Neighbors, positions_of
from ncca_scale.neighbors.cells import Cells
from ncca_scale.neighbors.extension import quotient
from ncca_scale.neighbors.index import Index
from ncca_scale.stages.base import Stage
from ncca_scale.views.batching import pieces

_LOCAL_LINEAR_NEIGHBORS = 30
_GATHERED_BYTES = 2**25
_FOUND_AT_ONCE = 2**21
_SOLVED_AT_ONCE = 128
KEYS = "labels"
"""What a model calls its rows' keys."""


@dataclass(frozen=True)
class Smoothing:
    """How a view's new rows weight their neighbours. None means: as in the fit."""

    local_linear: bool = False
    ridge: float = 0.0
    n_neighbors: int | None = None
    bandwidth: float | str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any], position: int) -> "Smoothing":
        """Read an estimator's checked settings, each of which is one value or one for each view."""
        values = (settings[f"extension{end}"] for end in ("", "_ridge", "_neighbors", "_bandwidth"))
        kind, *own = (v[position % len(v)] if isinstance(v, list | tuple) else v for v in values)
        is_linear = kind == "local-linear"
        return cls(is_linear, own[0] * is_linear, *own[1:])


@dataclass(frozen=True)
class Smoother(Stage):
    """A weighted average of a table over the nearest training rows, with a share of a smooth map.

    Its arrays stay in ``store``, under ``names``, and are read page by page. ``search`` is a
    graph's summary, and ``trained`` the fit's `Kernel`.
    """

    kind = "neighbors"

    store: Arrays
    names: Mapping[str, str]
    search: dict[str, Any]
    trained: dict[str, Any]
    smoothing: Smoothing = field(default_factory=Smoothing)
    blend: Stage | None = None
    share: float = 0.0

    @classmethod
    def of(cls, arrays: Contents, **fields: Any) -> Self:
        """``arrays`` are ``rows``, their `KEYS`, ``table``, ``centroids`` and ``offsets``."""
        return cls(PagedArrays(arrays), {name: name for name in arrays}, **fields)

    @classmethod
    def restored(cls, store: Arrays, names: Mapping[str, str], **fields: Any) -> Self:
        return cls(store, names, **fields)

    @property
    def arrays(self) -> Contents:
        contents = self.store.contents
        return {own: contents[name] for own, name in self.names.items()}

    @property
    def settings(self) -> dict[str, Any]:
        return {"search": self.search, "trained": self.trained, "share": self.share}

    def with_arrays(self, **arrays: np.ndarray | Tall) -> Self:
        """Return a copy with a page cache of its own, which is freed with it."""
        store = PagedArrays({**self.arrays, **arrays})
        return replace(self, store=store, names={name: name for name in self.names})

    @cached_property
    def index(self) -> Index:
        read, search = self.store.read, self.search
        return Index(
            partial(_page, self.store, self.names),
            self.store.pages(self.names["rows"]),
            read(self.names["centroids"]),
            Cells(read(self.names["offsets"]), search["cap"]),
            search["probes"],
            search["compiled"],
            search.get("slack"),
            self.trained["n_neighbors"],
        )

    @cached_property
    def width(self) -> int:
        return width(as_tall(self.arrays["table"])) - 1

    @property
    def kernel(self) -> Kernel:
        """That of new rows."""
        trained, own = Kernel(**self.trained), self.smoothing
        least = _LOCAL_LINEAR_NEIGHBORS if own.local_linear else 1
        count = min(own.n_neighbors or max(trained.n_neighbors, least), self.index.pages.n_rows)
        return Kernel(count, own.bandwidth or trained.bandwidth, trained.floored)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        k = self.kernel.n_neighbors
        parts = pieces(rows, max(1, _FOUND_AT_ONCE // k)) if len(rows) else [rows]
        averages = [self.smooth(part, self.index.nearest(part, k)) for part in parts]
        return self.with_blend(np.concatenate(averages), rows)

    def with_blend(self, averages: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return blended(averages, self.blend(rows), self.share) if self.blend else averages

    def smooth(self, rows: np.ndarray, found: Neighbors) -> np.ndarray:
        gathered = 4 * (self.width + 1 + rows.shape[1] * self.smoothing.local_linear)
        step = max(1, _GATHERED_BYTES // (found.keys.shape[1] * (gathered + 32)))
        out = np.empty((len(rows), self.width))
        # Rows with nearby first neighbours need the same few pages.
        order = np.argsort(positions_of(found.keys[:, 0]))
        for start in range(0, len(rows), step):
            batch = order[start : start + step]
            out[batch] = self._average(rows[batch], found[batch])
        return out

    def _average(self, rows: np.ndarray, found: Neighbors) -> np.ndarray:
        positions = positions_of(found.keys)
        weights, table = self.kernel(found.distances), self.index.gather("table", positions)
        if self.smoothing.local_linear:
            neighbors = self.index.gather("rows", positions)
            for start in range(0, len(rows), _SOLVED_AT_ONCE):
                part = slice(start, start + _SOLVED_AT_ONCE)
                offsets = neighbors[part].astype(np.float64) - rows[part, None]
                weights[part] *= local_linear(
                    offsets, weights[part] * table[part, :, -1], self.smoothing.ridge
                )
        return quotient(np.einsum("ik,ikl->il", weights, table))


def local_linear(offsets: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Return the factors that turn a weighted mean into a weighted plane's value at offset 0.

    The slope is penalised by ``ridge`` times the mean squared offset. Shapes: (n, k, d), (n, k).
    """
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    penalty = ridge * np.einsum("ik,ikd,ikd->i", weights, offsets, offsets)[:, None, None] + 1e-300
    centre = weights[:, None] @ offsets
    centred = offsets - centre
    k, dims = offsets.shape[1:]
    weighted, across = weights[:, :, None] * centred, centred.transpose(0, 2, 1)
    if dims <= k:
        slopes = centred @ np.linalg.solve(
            across @ weighted + penalty * np.eye(dims), centre.transpose(0, 2, 1)
        )
    else:
        gram = centred @ weighted.transpose(0, 2, 1) + penalty * np.eye(k)
        slopes = np.linalg.solve(gram, centred @ centre.transpose(0, 2, 1))
    return np.asarray(1 - slopes[:, :, 0])


def blended(averages: np.ndarray, mapped: np.ndarray, share: float) -> np.ndarray:
    return np.asarray((1 - share) * averages + share * mapped)


def _page(store: Arrays, names: Mapping[str, str], name: str, page: int) -> np.ndarray:
    return store.cached_page(names[KEYS if name == "keys" else name], page)

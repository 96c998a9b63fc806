"""A new row's embedding as an average over its nearest training rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.linalg.panel import Tall
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.extension import Extension, quotient
from ncca_scale.model import Arrays, Model
from ncca_scale.neighbors.base import Neighbors, positions_of
from ncca_scale.neighbors.cells import Cells
from ncca_scale.neighbors.index import Index
from ncca_scale.reduce.rows import pieces

_LOCAL_LINEAR_NEIGHBORS = 30
_GATHERED_BYTES = 2**25
_FOUND_AT_ONCE = 2**21
_SOLVED_AT_ONCE = 128
KEYS = "labels"
"""What a model calls its rows' keys."""


@dataclass(frozen=True)
class Smoothing:
    """How a view's new rows weight their neighbours. None means: as in the fit."""

    local_linear: bool
    ridge: float
    n_neighbors: int | None = None
    bandwidth: float | str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any], position: int) -> "Smoothing":
        """Read an estimator's checked settings, each of which is one value or one for each view."""
        given = (
            settings[f"extension{name}"] for name in ("", "_ridge", "_neighbors", "_bandwidth")
        )
        kind, *own = (v[position % len(v)] if isinstance(v, list) else v for v in given)
        return cls(kind == "local-linear", *own)

    def kernel(self, trained: Kernel) -> Kernel:
        least = _LOCAL_LINEAR_NEIGHBORS if self.local_linear else 1
        count = self.n_neighbors or max(trained.n_neighbors, least)
        return Kernel(count, self.bandwidth or trained.bandwidth, trained.floored)

    def smoother(self, index: Index, trained: Kernel, width: int) -> "Smoother":
        return Smoother(
            index, self.kernel(trained), width, self.ridge if self.local_linear else None
        )


@dataclass(frozen=True)
class Smoother:
    """Nadaraya-Watson weights on a table's rows; with a ``ridge``, local-linear ones."""

    index: Index
    kernel: Kernel
    width: int
    ridge: float | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        k = min(self.kernel.n_neighbors, self.index.pages.n_rows)
        parts = pieces(rows, max(1, _FOUND_AT_ONCE // k)) if len(rows) else [rows]
        return np.concatenate([self.smooth(part, self.index.nearest(part, k)) for part in parts])

    def smooth(self, rows: np.ndarray, found: Neighbors) -> np.ndarray:
        gathered = 4 * (self.width + 1 + (0 if self.ridge is None else rows.shape[1]))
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
        if self.ridge is not None:
            neighbors = self.index.gather("rows", positions)
            for start in range(0, len(rows), _SOLVED_AT_ONCE):
                part = slice(start, start + _SOLVED_AT_ONCE)
                offsets = neighbors[part].astype(np.float64) - rows[part, None]
                weights[part] *= local_linear(
                    offsets, weights[part] * table[part, :, -1], self.ridge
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


def smoother_arrays(extension: Extension) -> dict[str, np.ndarray | Tall]:
    """Return what `stored_smoother` needs of a view, beside its ``search`` and ``kernels`` info."""
    pages = extension.weights.graph.pages
    return {
        "rows": pages.panel("rows"),
        KEYS: pages.panel("keys"),
        "table": extension.table,
        "centroids": pages.centroids,
        "offsets": pages.cells.offsets,
    }


def stored_smoother(model: Model, view: str) -> Smoother:
    info, arrays = model.info, model.arrays
    search = info["search"][view]
    index = Index(
        partial(_page, arrays, view),
        arrays.pages(f"{view}/rows"),
        arrays.read(f"{view}/centroids"),
        Cells(arrays.read(f"{view}/offsets"), search["cap"]),
        search["probes"],
        search["compiled"],
        search.get("slack"),
        info["kernels"][view]["n_neighbors"],
    )
    smoothing = Smoothing.of(info["settings"], list(info["views"]).index(view))
    return smoothing.smoother(index, Kernel(**info["kernels"][view]), info["n_components"])


def _page(arrays: Arrays, view: str, name: str, page: int) -> np.ndarray:
    return arrays.cached_page(f"{view}/{KEYS if name == 'keys' else name}", page)

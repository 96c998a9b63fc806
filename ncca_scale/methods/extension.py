"""New rows: from reduced rows to their embedding, with only the model at hand."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Tall
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.tables import Projection, quotient
from ncca_scale.model import Arrays, Model
from ncca_scale.neighbors.base import Neighbors, positions_of
from ncca_scale.neighbors.cells import Cells
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.index import Index

LOCAL_LINEAR_NEIGHBORS = 30
_GATHERED_BYTES = 2**25
_SOLVED_AT_ONCE = 128


@dataclass(frozen=True)
class Linear:
    weights: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self.weights)


@dataclass(frozen=True)
class Smoother:
    """Nadaraya-Watson weights on a table's rows; with a ``ridge``, local-linear ones."""

    index: Index
    kernel: Kernel
    width: int
    ridge: float | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        k = min(self.kernel.n_neighbors, self.index.pages.n_rows)
        return self.smooth(rows, self.index.nearest(rows, k))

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


def graph_arrays(letter: str, graph: Graph, projected: Projection) -> dict[str, np.ndarray | Tall]:
    """Return what `stored_smoother` needs in the model, beside ``info["search"][letter]``."""
    return {
        f"{letter}/rows": graph.pages.panel("rows"),
        f"{letter}/labels": graph.pages.panel("keys"),
        f"{letter}/table": projected.table,
        f"{letter}/centroids": graph.pages.centroids,
        f"{letter}/offsets": graph.pages.cells.offsets,
    }


def stored_smoother(
    model: Model, letter: str, kernel: Kernel, ridge: float | None = None
) -> Smoother:
    search, arrays = model.info["search"][letter], model.arrays
    index = Index(
        partial(_page, arrays, letter),
        arrays.pages(f"{letter}/rows"),
        arrays.read(f"{letter}/centroids"),
        Cells(arrays.read(f"{letter}/offsets"), search["cap"]),
        search["probes"],
        search["compiled"],
    )
    return Smoother(index, kernel, model.info["n_components"], ridge)


def _page(arrays: Arrays, letter: str, name: str, page: int) -> np.ndarray:
    return arrays.cached_page(f"{letter}/{'labels' if name == 'keys' else name}", page)

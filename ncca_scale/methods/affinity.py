"""Convention 2: each row's Gaussian weights on its nearest training rows, summing to 1."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.routes import Routes
from ncca_scale.neighbors.base import ids_of, make_keys, positions_of
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job
from ncca_scale.storage.partition import Partition

# Below this, products of weights would be float32 denormals, which are very slow.
_LOWEST_EXPONENT = -40.0


@dataclass(frozen=True)
class Kernel:
    """``bandwidth`` is h, or "adaptive". With ``floored``, h is at least half a row's reach."""

    n_neighbors: int
    bandwidth: float | str
    floored: bool = False

    def __call__(self, squared_distances: np.ndarray) -> np.ndarray:
        """Return the weights for rows of ascending squared distances."""
        squared = squared_distances.astype(np.float64)
        reach = squared.max(axis=1, keepdims=True, initial=1e-300, where=np.isfinite(squared))
        if isinstance(self.bandwidth, str):
            scale = reach
        else:
            scale = np.maximum(2 * self.bandwidth**2, reach / 2 if self.floored else 1e-300)
        with np.errstate(over="ignore"):
            exponents = (squared[:, :1] - squared) / scale
        weights = np.exp(
            exponents, out=np.zeros_like(exponents), where=exponents > _LOWEST_EXPONENT
        )
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Affinity:
    """A view's ``matrix``: rows in the graph's order, columns in the pairs' original order.

    A block of training rows lists its own rows first among its columns. ``order`` is the
    permutation matrix that takes an array from original order to the graph's.
    """

    graph: Graph
    kernel: Kernel
    matrix: BlockCSR
    order: BlockCSR


def affinity(job: Job, name: str, graph: Graph, kernel: Kernel, compiled: bool) -> Affinity:
    matrix = new_matrix(job, f"{name}/matrix", graph.partition, graph.pages.partition, compiled)
    order = new_matrix(job, f"{name}/order", graph.partition, graph.partition, compiled)
    result = Affinity(graph, kernel, matrix, order)
    job.map_once(f"{name}/done", partial(_write_block, result), graph.partition.blocks)
    return result


def new_matrix(
    job: Job, name: str, rows: Partition, columns: Partition, compiled: bool
) -> BlockCSR:
    return BlockCSR(
        job.folder(name), rows, Routes(job.folder(f"{name}/routes"), len(rows), columns), compiled
    )


def write_selection(matrix: BlockCSR, index: int, columns: np.ndarray) -> None:
    """Write a block that has a single 1 in each row. Distinct columns keep their order."""
    distinct, slots = np.unique(columns, return_inverse=True)
    if len(distinct) == len(columns):
        distinct, slots = columns, np.arange(len(columns))
    parts = np.ones(len(slots)), slots, np.arange(len(slots) + 1)
    matrix.write(index, sparse.csr_array(parts, shape=(len(slots), len(distinct))), distinct)


def _write_block(out: Affinity, index: int) -> None:
    graph = out.graph
    found, own = graph.neighbors(index, out.kernel.n_neighbors), graph.block(index)["own"]
    write_selection(out.order, index, ids_of(own))
    if index >= len(graph.pages.partition):
        own = own[:0]
    keys = found.keys.ravel()
    # Columns follow cell order, so that a product reads memory that is close together.
    slots = positions_of(keys) - graph.partition.bounds[index]
    foreign = np.flatnonzero((slots < 0) | (slots >= len(own)))
    by_position = make_keys(positions_of(keys[foreign]), ids_of(keys[foreign]))
    others, inverse = np.unique(by_position, return_inverse=True)
    slots[foreign] = len(own) + inverse
    columns = np.concatenate([ids_of(own), positions_of(others)])

    weights = np.empty(found.distances.shape, out.matrix.dtype)
    for start in range(0, len(weights), 4096):
        weights[start : start + 4096] = out.kernel(found.distances[start : start + 4096])
    parts = weights.ravel(), slots, np.arange(0, weights.size + 1, weights.shape[1])
    out.matrix.write(index, sparse.csr_array(parts, shape=(len(weights), len(columns))), columns)

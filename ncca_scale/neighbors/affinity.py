"""Each row's Gaussian weights on its nearest training rows, summing to 1."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import name_for
from ncca_scale.neighbors.base import ids_of, make_keys, positions_of
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job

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

    @property
    def job(self) -> Job:
        return self.graph.job

    @property
    def T(self) -> "TransposedAffinity":
        return TransposedAffinity(self)

    def __matmul__(self, other: "TransposedAffinity") -> "Product":
        return Product(self, other.of)


@dataclass(frozen=True)
class TransposedAffinity:
    of: Affinity


@dataclass(frozen=True)
class Product:
    """``a @ b.T``, which is never formed."""

    a: Affinity
    b: Affinity

    def factors(self) -> tuple[BlockCSR, BlockCSR]:
        """Return both, with their columns in the first view's cell order.

        A block of ``a`` then owns most of the columns that it refers to, and fetches only the rest.
        """
        job, pages, a, b = self.a.job, self.a.graph.pages, self.a.matrix, self.b.matrix
        if len(pages.partition) == 1:
            return a, b
        with job.stage("affinity"):
            ordered = partial(
                BlockCSR.with_columns, job=job, numbers=pages.positions, owners=pages.partition
            )
            first, second = job.concurrently(ordered, [a, b])
        return first, second


def affinity(graph: Graph, kernel: Kernel) -> Affinity:
    job, rows = graph.job.at(graph.job.folder(f"affinity-{name_for(kernel)}")), graph.partition
    matrix = BlockCSR.new(job.folder("matrix"), rows, graph.pages.partition, graph.dtype)
    result = Affinity(
        graph, kernel, matrix, BlockCSR.new(job.folder("order"), rows, rows, graph.dtype)
    )
    with job.stage("affinity"):
        job.map_once("done", partial(_write_block, result), rows.blocks)
    return result


def _write_block(out: Affinity, index: int) -> None:
    graph = out.graph
    found, own = graph.neighbors(index, out.kernel.n_neighbors), graph.block(index)["own"]
    out.order.write_selection(index, ids_of(own))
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

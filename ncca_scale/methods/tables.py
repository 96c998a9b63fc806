"""Convention 5: one table for each view, from which any row's embedding is a weighted average.

A table has a row for each training pair: L numerators, and last the divisor.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Source, mapped, store
from ncca_scale.linalg.products import distribute, multiply, multiply_transposed
from ncca_scale.linalg.svd import Decomposition
from ncca_scale.methods.affinity import Affinity, new_matrix, write_selection
from ncca_scale.methods.balance import Balanced
from ncca_scale.neighbors.base import ids_of
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job


@dataclass(frozen=True)
class Projection:
    """A view's table, in cell order, and its rows' embedding, in their original order."""

    table: Panel
    embedding: Panel


def quotient(sums: np.ndarray) -> np.ndarray:
    """Return the embedding, given weighted sums of a table's rows."""
    return np.asarray(sums[..., :-1] / np.maximum(sums[..., -1:], np.finfo(np.float32).tiny))


def resolved(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return which values stand clear of the rounding of their squares."""
    return np.asarray(values > 3 * np.sqrt(np.finfo(dtype).eps) + 1e-6)


def ncca_tables(job: Job, name: str, s: Balanced, svd: Decomposition) -> tuple[Panel, Panel]:
    """Return ``[Bᵀ(c G) / σ, Bᵀc]`` and ``[Aᵀ(r F) / σ, Aᵀr]``; unbalanced, the divisors are 1."""
    operator, values = s.operator, svd.values
    inverse = np.divide(
        1, values, out=np.zeros_like(values), where=resolved(values, operator.dtype)
    )

    def table(letter: str, factor: BlockCSR, terms: Source) -> Panel:
        sums = multiply_transposed(job, f"{name}/sums-{letter}", factor, terms)
        return sums if s.constant else mapped(job, f"{name}/plain-{letter}", sums, _without_divisor)

    root = np.sqrt(operator.left.rows.n_rows)
    for_x = table("x", operator.right, partial(_right_terms, s, svd.vectors, root * inverse))
    sums = multiply(job, f"{name}/f", operator.left, for_x.block)
    return for_x, table(
        "y", operator.left, partial(_left_terms, operator.left_scale, sums, inverse)
    )


def projection(job: Job, name: str, weights: Affinity, table: Panel) -> Projection:
    """Apply a table that is in original order to the graph's rows, as `transform` would."""
    if weights.graph.has_twin_sets:
        table = _pooled(job, f"{name}/pooled", weights.graph, table, weights.matrix.compiled)
    inbox = distribute(job, f"{name}/table", weights.matrix, table.block)
    out = Panel(job.folder(f"{name}/table"), weights.graph.pages.partition)
    outbox = job.folder(f"{name}/embedded")
    job.map_once(
        f"{name}/applied", partial(_apply, weights, inbox, out, outbox), weights.matrix.rows.blocks
    )
    collect = partial(weights.order.routes.collect, exchange=outbox)
    return Projection(out, store(job, f"{name}/embedding", collect, weights.matrix.rows))


def _right_terms(s: Balanced, vectors: Panel, factors: np.ndarray, index: int) -> np.ndarray:
    values = vectors.block(index)
    terms = values * s.operator.right_scale.block(index)[:, None] * factors.astype(values.dtype)
    return np.column_stack([terms, s.column_scale.block(index)])


def _left_terms(scale: Panel, sums: Panel, factors: np.ndarray, index: int) -> np.ndarray:
    r = scale.block(index)[:, None]
    return np.hstack([r * quotient(sums.block(index)) * factors.astype(r.dtype), r])


def _without_divisor(table: np.ndarray) -> np.ndarray:
    return np.hstack([table[:, :-1], np.ones_like(table[:, -1:])])


def _apply(weights: Affinity, inbox: str, out: Panel, outbox: str, index: int) -> None:
    rows = weights.matrix.routes.receive(index, inbox)
    if index < len(out.partition):
        out.write(index, rows[: out.partition.size(index)].astype(np.float32, copy=False))
    weights.order.block(index).push(quotient(weights.matrix.block(index).times(rows)), outbox)


def _pooled(job: Job, name: str, graph: Graph, table: Panel, compiled: bool) -> Panel:
    """Give each heap of twins its mean row, so that it does not matter which of them are found."""
    paired = graph.pages.partition
    own, first_twins = (
        new_matrix(job, f"{name}/{part}", paired, paired, compiled)
        for part in ("own", "first_twins")
    )
    job.map_once(f"{name}/done", partial(_write_twins, graph, own, first_twins), paired.blocks)
    rows = multiply(job, f"{name}/rows", own, partial(_with_count, table))
    sums = multiply_transposed(job, f"{name}/sums", first_twins, rows.block)
    means = multiply(
        job, f"{name}/means", first_twins, mapped(job, f"{name}/divided", sums, quotient).block
    )
    return multiply_transposed(job, f"{name}/table", own, means.block)


def _write_twins(graph: Graph, own: BlockCSR, first_twins: BlockCSR, index: int) -> None:
    stored = graph.block(index)
    write_selection(own, index, ids_of(stored["own"]))
    write_selection(first_twins, index, stored["first_twins"])


def _with_count(table: Panel, index: int) -> np.ndarray:
    return np.pad(table.block(index), ((0, 0), (0, 1)), constant_values=1)

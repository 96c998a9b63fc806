"""From a function of the training rows to a function of any row: a weighted average of a table.

A table has a row for each training pair: L numerators, and last the divisor.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Tall, joined, name_for, rowwise, store, width
from ncca_scale.neighbors.affinity import Affinity
from ncca_scale.neighbors.base import ids_of
from ncca_scale.neighbors.graph import Graph
from ncca_scale.partition import Partition
from ncca_scale.runtime.plan import WIDEST_PRODUCT
from ncca_scale.storage.blocks import remove_blocks


@dataclass(frozen=True)
class Extension:
    """A view's table, in cell order, and its rows' embedding, in their original order."""

    weights: Affinity
    table: Panel
    embedding: Panel


@dataclass(frozen=True)
class Side:
    """S seen from one view: its rows are ``own``'s, and its columns are ``other``'s, weighted."""

    own: Affinity
    other: Affinity
    weights: Panel
    balanced: bool


def quotient(sums: np.ndarray) -> np.ndarray:
    """Return the embedding, given weighted sums of a table's rows."""
    return np.asarray(sums[..., :-1] / np.maximum(sums[..., -1:], np.finfo(np.float32).tiny))


def expectation(s: Side, function: Tall) -> Tall:
    """Return the mean, given each of this view's rows, of a function of the other view's."""
    with s.own.job.stage("project"):
        return rowwise(quotient, s.own.matrix.times(s.own.job, _table(s, function)))


def extension(s: Side, function: Tall) -> Extension:
    """Return `expectation` in the form that any new row can use."""
    with s.own.job.stage("project"):
        return applied(s.own, _table(s, function))


def regression(weights: Affinity, values: Tall) -> Extension:
    """Return the Nadaraya-Watson regression of values that are in the pairs' original order."""
    return applied(weights, rowwise(_with_ones, values))


def _table(s: Side, function: Tall) -> Tall:
    """Return ``[Bᵀ(c g), Bᵀc]``; unbalanced, the divisors are 1."""
    sums = s.other.matrix.transposed_times(s.own.job, rowwise(weighted, function, s.weights))
    return sums if s.balanced else rowwise(_with_ones, sums.columns(0, -1))


def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(_with_ones(values) * weights[:, None])


def _with_ones(values: np.ndarray) -> np.ndarray:
    return np.pad(values, ((0, 0), (0, 1)), constant_values=1)


def applied(weights: Affinity, table: Tall) -> Extension:
    """Apply a table that is in original order to the graph's rows, as `transform` would."""
    with weights.job.stage("project"):
        if weights.matrix.is_too_wide(table):
            return _applied_in_strips(weights, table)
        table = _pooled(weights.graph, table) if weights.graph.has_twin_sets else table
        job = weights.job.at(f"{weights.matrix.folder}/table-{name_for(table)}")
        inbox, outbox = weights.matrix.distribute(job, table), job.folder("embedded")
        out, rows = Panel(job.workspace, weights.graph.pages.partition), weights.matrix.rows
        job.map_once("applied", partial(_apply, weights, inbox, out, outbox), rows.blocks)
        collect = partial(weights.order.routes.collect, folder=outbox)
        embedding = store(job, job.folder("embedding"), collect, rows)
    remove_blocks(inbox)
    remove_blocks(outbox)
    return Extension(weights, out, embedding)


def _applied_in_strips(weights: Affinity, table: Tall) -> Extension:
    spans = Partition.of_size(width(table) - 1, WIDEST_PRODUCT - 1)
    parts = [applied(weights, rowwise(_with_divisors, table, *span)) for span in spans]
    tables: list[Tall] = [*(each.table.columns(0, -1) for each in parts[:-1]), parts[-1].table]
    embeddings = [each.embedding for each in parts]
    return Extension(weights, joined(weights.job, tables), joined(weights.job, embeddings))


def _with_divisors(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.hstack([rows[:, start:stop], rows[:, -1:]])


def _apply(weights: Affinity, inbox: str, out: Panel, outbox: str, index: int) -> None:
    rows = weights.matrix.routes.receive(index, inbox)
    if index < len(out.partition):
        out.write(index, rows[: out.partition.size(index)].astype(np.float32, copy=False))
    weights.order.block(index).push(quotient(weights.matrix.block(index).times(rows)), outbox)


def _pooled(graph: Graph, table: Tall) -> Panel:
    """Give each set of twins its mean row, so that it does not matter which of them are found."""
    job, paired = graph.job.at(graph.job.folder("twins")), graph.pages.partition
    own, sets = (BlockCSR.new(job.folder(v), paired, paired, graph.dtype) for v in ("own", "sets"))
    job.map_once("done", partial(_write_twins, graph, own, sets), paired.blocks)
    sums = sets.transposed_times(job, own.times(job, rowwise(_with_ones, table)))
    return own.transposed_times(job, sets.times(job, rowwise(quotient, sums)))


def _write_twins(graph: Graph, own: BlockCSR, sets: BlockCSR, index: int) -> None:
    stored = graph.block(index)
    own.write_selection(index, ids_of(stored["own"]))
    sets.write_selection(index, stored["first_twins"])

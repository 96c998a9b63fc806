"""Views that lack some samples: a view's rows are numbered on their own, and linked to samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Derived, Panel, Tall, rowwise
from ncca_scale.neighbors.affinity import Affinity
from ncca_scale.neighbors.extension import Extension, applied
from ncca_scale.neighbors.graph import Graph
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job


@dataclass(frozen=True)
class Members:
    """The sample of each of a view's rows, as ``numbers`` and as a ``selection`` matrix."""

    numbers: Panel
    selection: BlockCSR

    @classmethod
    def of(cls, job: Job, numbers: Panel, samples: Partition, dtype: np.dtype) -> "Members":
        job = job.at(f"{numbers.folder}/selection")
        members = cls(numbers, BlockCSR.new(job.workspace, numbers.partition, samples, dtype))
        job.map_once("done", members._write, numbers.partition.blocks)
        return members

    def _write(self, index: int) -> None:
        self.selection.write_selection(index, self.numbers.block(index))


@dataclass(frozen=True, kw_only=True)
class PartialGraph(Graph):
    """The graph of a view that only some samples have."""

    members: Members


@dataclass(frozen=True)
class Linked:
    """A view's affinities, and the same ``matrix`` with a column for every sample."""

    weights: Affinity
    matrix: BlockCSR
    members: Members | None = None

    def own(self, of_samples: Tall) -> Tall:
        """Return the rows of the samples that have this view."""
        return (
            self.members.selection.times(self.weights.job, of_samples)
            if self.members
            else of_samples
        )


def linked(weights: Affinity) -> Linked:
    if not isinstance(weights.graph, PartialGraph):
        return Linked(weights, weights.matrix)
    members = weights.graph.members
    matrix = weights.matrix.with_columns(
        weights.job, members.numbers, members.selection.routes.owners
    )
    return Linked(weights, matrix, members)


def partners(views: Sequence[Linked]) -> list[Tall]:
    """Return how many other views each row's sample has, in the order of each view's graph."""
    partial_views = [view.members.selection for view in views if view.members]
    others = len(views) - len(partial_views) - 1
    if not partial_views:
        return [_filled(view.matrix, others) for view in views]
    job = views[0].weights.job
    with job.stage("balance"):
        each = (own.transposed_times(job, _filled(own, 1)) for own in partial_views)
        counts = rowwise(_total, others, *each)
        return [view.weights.order.times(job, view.own(counts)) for view in views]


def mutual_extensions(views: Sequence[Linked], terms: Sequence[Tall]) -> tuple[Extension, ...]:
    """A view's table is the sum of ``A_vᵀ terms[v]`` over the other views."""
    job = views[0].weights.job
    with job.stage("project"):
        sums = [v.matrix.transposed_times(job, term) for v, term in zip(views, terms, strict=True)]
        tables = [
            view.own(rowwise(_total, *sums[:at], *sums[at + 1 :])) for at, view in enumerate(views)
        ]
    return tuple(
        replace(applied(view.weights, table), weights=replace(view.weights, matrix=view.matrix))
        for view, table in zip(views, tables, strict=True)
    )


def _total(*terms: np.ndarray | int) -> np.ndarray:
    return np.asarray(sum(terms))


def _filled(matrix: BlockCSR, value: int) -> Derived:
    block = partial(_full, matrix.rows, value, matrix.dtype)
    return Derived(block, matrix.rows, (matrix.dtype, ()), f"{matrix.folder}/full-{value}")


def _full(rows: Partition, value: int, dtype: np.dtype, index: int) -> np.ndarray:
    return np.full(rows.size(index), value, dtype)

"""The neighbour graphs of a fit, and what the model keeps of them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.linalg.panel import Derived, Panel
from ncca_scale.model.arrays import Contents
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.neighbors.base import ids_of, make_keys
from ncca_scale.neighbors.choice import search_needs
from ncca_scale.neighbors.extension import Extension
from ncca_scale.neighbors.graph import Graph, Request, find_neighbors
from ncca_scale.partition import Partition
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.smoother import KEYS, Smoother
from ncca_scale.views.selection import Keep


@dataclass(frozen=True)
class Neighborhoods:
    """Each view's kernel, or None if it is not searched, and how to find the neighbours."""

    all_kernels: Sequence[Kernel | None]
    search: str
    recall: float
    aligned: ClassVar[bool] = True
    """Whether row i of every view is the same sample."""

    def kernels(self, n_rows: int) -> tuple[Kernel, ...]:
        """Return those of the searched views."""
        searched = filter(None, self.all_kernels)
        return tuple(replace(each, n_neighbors=min(each.n_neighbors, n_rows)) for each in searched)

    def needs(self, problem: Problem) -> Problem:
        views = tuple(
            replace(view, n_neighbors=min(kernel.n_neighbors, problem.n_rows)) if kernel else view
            for view, kernel in zip(problem.views, self.all_kernels, strict=True)
        )
        dims, k = np.max([(v.dims, v.n_neighbors) for v in views if v.n_neighbors], axis=0).tolist()
        search = search_needs(self.search, problem.n_rows, dims, k)
        return replace(problem, views=views, search=search)

    def graphs(self, fit: Fit) -> list[Graph]:
        views = enumerate(zip(fit.views.items(), self.all_kernels, strict=True))
        requests = [
            Request(
                name,
                at,
                view.rows,
                min(k.n_neighbors, fit.n_rows),
                self.search,
                fit.unpaired.get(name),
            )
            for at, ((name, view), k) in views
            if k
        ]
        return find_neighbors(fit.job, fit.plan, requests, self.recall, fit.seed)


def smoothed(values: np.ndarray, extensions: Mapping[str, Extension]) -> Learned:
    """Return the part of a model that embeds these views by their neighbours."""
    graphs = {view: each.weights.graph for view, each in extensions.items()}
    info = {
        "recall": {view: graph.recall for view, graph in graphs.items()},
        "search": {view: graph.summary for view, graph in graphs.items()},
        "kernels": {view: asdict(each.weights.kernel) for view, each in extensions.items()},
    }
    stages = {view: (smoother_of(each),) for view, each in extensions.items()}
    return Learned(values, stages, info, {v: each.embedding for v, each in extensions.items()})


def smoother_of(extension: Extension) -> Smoother:
    graph = extension.weights.graph
    arrays: Contents = {
        "rows": graph.pages.panel("rows"),
        KEYS: graph.pages.panel("keys"),
        "table": extension.table,
        "centroids": graph.pages.centroids,
        "offsets": graph.pages.cells.offsets,
    }
    return Smoother.of(arrays, search=graph.summary, trained=asdict(extension.weights.kernel))


def smoother_without(extension: Extension, gone: Keep) -> Smoother:
    """Return the smoother of a masked graph, with the rows that are gone left out of its pages."""
    pages = extension.weights.graph.pages
    keys, offsets = pages.panel("keys"), pages.cells.offsets
    counts = extension.weights.job.map(
        partial(_kept_before, keys, gone, offsets), keys.partition.blocks
    )
    left = Partition((0, *np.cumsum([each[-1] for each in counts]).tolist()))
    arrays = {
        name: Derived(partial(_kept_rows, panel, keys, gone), left, panel.layout)
        for name, panel in {"rows": pages.panel("rows"), "table": extension.table}.items()
    }
    arrays[KEYS] = Derived(partial(_kept_keys, keys, gone, left), left, keys.layout)
    return smoother_of(extension).with_arrays(offsets=np.sum(counts, axis=0), **arrays)


def _kept_before(keys: Panel, gone: Keep, offsets: np.ndarray, index: int) -> np.ndarray:
    kept = keys.partition.bounds[index] + np.flatnonzero(~gone(ids_of(keys.block(index))))
    return np.searchsorted(kept, offsets)


def _kept_rows(panel: Panel, keys: Panel, gone: Keep, index: int) -> np.ndarray:
    return np.asarray(panel.block(index)[~gone(ids_of(keys.block(index)))])


def _kept_keys(keys: Panel, gone: Keep, left: Partition, index: int) -> np.ndarray:
    return make_keys(ids_of(_kept_rows(keys, keys, gone, index)), np.arange(*left.span(index)))

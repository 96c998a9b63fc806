"""The neighbour graphs of a fit, and what the model records of them."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from ncca_scale.methods.affinity import Affinity, Kernel
from ncca_scale.methods.base import FitContext
from ncca_scale.neighbors.graph import Graph, Request, find_neighbors


def neighbor_graphs(fit: FitContext, kernels: Mapping[str, Kernel], recall: float) -> list[Graph]:
    """Search the views that have a kernel."""
    requests = [
        Request(f"graph/{v}", v, fit.view(v).rows, kernel.n_neighbors, fit.unpaired.get(v))
        for v, kernel in kernels.items()
    ]
    return find_neighbors(fit.job, fit.plan, requests, recall, fit.seed)


def graph_info(letters: Iterable[str], affinities: Iterable[Affinity]) -> dict[str, Any]:
    views = dict(zip(letters, affinities, strict=True))
    return {
        "recall": {letter: each.graph.recall for letter, each in views.items()},
        "search": {letter: each.graph.summary for letter, each in views.items()},
        "kernels": {letter: asdict(each.kernel) for letter, each in views.items()},
    }

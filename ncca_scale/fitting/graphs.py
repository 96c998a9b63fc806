"""The neighbour graphs of a fit, and what the model keeps of them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from ncca_scale.embedding.smoother import smoother_arrays
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.extension import Extension
from ncca_scale.neighbors.choice import search_needs
from ncca_scale.neighbors.graph import Graph, Request, find_neighbors
from ncca_scale.runtime.plan import Problem


@dataclass(frozen=True)
class Neighborhoods:
    """Each view's kernel, or None if it is not searched, and how to find the neighbours."""

    all_kernels: Sequence[Kernel | None]
    search: str
    recall: float

    def kernels(self, n_rows: int) -> tuple[Kernel, ...]:
        """Return those of the searched views."""
        given = filter(None, self.all_kernels)
        return tuple(replace(each, n_neighbors=min(each.n_neighbors, n_rows)) for each in given)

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
    learned = Learned(values, {}, {"recall": {}, "search": {}, "kernels": {}})
    for view, extension in extensions.items():
        learned.arrays.update({f"{view}/{k}": v for k, v in smoother_arrays(extension).items()})
        learned.embeddings[view] = extension.embedding
        learned.info["recall"][view] = extension.weights.graph.recall
        learned.info["search"][view] = extension.weights.graph.summary
        learned.info["kernels"][view] = asdict(extension.weights.kernel)
    return learned

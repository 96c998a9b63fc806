"""Trying NCCA's kernels on graphs that are already built, by correlation on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale import storage
from ncca_scale.linalg.panel import Panel
from ncca_scale.methods import ncca
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.base import LETTERS, FitContext
from ncca_scale.methods.cca import canonical
from ncca_scale.methods.extension import Smoother
from ncca_scale.methods.graphs import neighbor_graphs
from ncca_scale.methods.mapper import paired_correlations
from ncca_scale.methods.spectrum import ROUGH
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.index import Index
from ncca_scale.reduce.moments import moments_of
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan

Extension = tuple[Kernel, float | None]
"""One view's kernel for new rows, and its local-linear ridge."""

_HASTY = replace(ROUGH, svd_steps=10)


@dataclass(frozen=True)
class Arena:
    """Both views' graphs, whose last block is the held-out rows' neighbours, and those rows."""

    plan: Plan
    graphs: Sequence[Graph]
    held_out: Sequence[Panel]
    seed: int

    @classmethod
    def of(cls, fit: FitContext, k: int, recall: float) -> "Arena":
        """``fit.unpaired`` holds the held-out pairs, in one block."""
        graphs = neighbor_graphs(fit, dict.fromkeys(LETTERS, Kernel(k, "adaptive")), recall)
        return cls(fit.plan, graphs, [fit.unpaired[letter] for letter in LETTERS], fit.seed)


def run_trial(
    job: Job,
    name: str,
    arena: Arena,
    settings: ncca.Settings,
    extensions: Sequence[Sequence[Extension]],
    hasty: bool,
) -> tuple[list[float], bool]:
    """Solve once. Return each extension's held-out total correlation, and whether it converged."""

    def attempt() -> tuple[list[float], bool]:
        graphs = [graph.without_others() for graph in arena.graphs]
        effort = _HASTY if hasty else ROUGH
        found = ncca.solve(job, name, arena.plan, graphs, settings, effort, arena.seed)
        score = partial(_score, arena, [each.table for each in found.projections])
        return job.map(score, extensions), found.svd.converged

    scores, converged = job.once(name, attempt)
    storage.remove(job.folder(name))
    return scores, converged


def _score(arena: Arena, tables: Sequence[Panel], extensions: Sequence[Extension]) -> float:
    embeddings = []
    for graph, rows, table, (kernel, ridge) in zip(
        arena.graphs, arena.held_out, tables, extensions, strict=True
    ):
        pages = graph.pages
        read = partial(
            _page, {"table": table, **{name: pages.panel(name) for name in ("rows", "keys")}}
        )
        index = Index(
            read,
            pages.partition,
            pages.centroids,
            pages.cells,
            graph.choice.new_row_probes,
            graph.compiled,
        )
        smoother = Smoother(index, kernel, arena.plan.problem.n_components, ridge)
        if kernel.n_neighbors > graph.k:
            embeddings.append(smoother(rows.block(0)))
        else:
            found = graph.neighbors(len(pages.partition), kernel.n_neighbors)
            embeddings.append(smoother.smooth(rows.block(0), found))
    moments = moments_of([np.hstack(embeddings)])
    if not (moments.variance > 0).all():
        return float(paired_correlations(moments).sum())
    # Heavy smoothing can turn every component into a copy of the first, which flatters the sum.
    distinct = canonical(moments.covariance, len(moments.mean) // 2, (0, 0))[0]
    return float(min(paired_correlations(moments).sum(), distinct.sum()))


def _page(panels: dict[str, Panel], name: str, page: int) -> np.ndarray:
    return panels[name].block(page)

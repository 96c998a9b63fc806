"""Trying NCCA's kernels on graphs that are already built, by correlation on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.smoother import Smoothing
from ncca_scale.linalg.panel import Panel
from ncca_scale.methods.cca import canonical, paired_correlations
from ncca_scale.methods.coupling import ROUGH
from ncca_scale.methods.ncca import Settings, Solution, ncca
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.index import Index
from ncca_scale.reduce.moments import moments_of
from ncca_scale.runtime.job import current_job

_HASTY = replace(ROUGH, svd_steps=10)


@dataclass(frozen=True)
class HeldOutGraphs:
    """Both views' graphs, whose last block is the held-out rows' neighbours, and those rows."""

    graphs: Sequence[Graph]
    held_out: Sequence[Panel]
    seed: int


def run_trial(
    name: str,
    on: HeldOutGraphs,
    settings: Settings,
    smoothings: Sequence[Sequence[Smoothing]],
    hasty: bool,
) -> tuple[list[float], bool]:
    """Solve once. Return each smoothing's held-out total correlation, and whether it converged."""
    job = current_job()

    def attempt() -> tuple[list[float], bool]:
        graphs = [g.training_part(job.folder(f"{name}/{at}")) for at, g in enumerate(on.graphs)]
        found = ncca(graphs, settings, _HASTY if hasty else ROUGH, on.seed)
        return job.map(partial(_score, on, found), smoothings), found.spectrum.solve.converged

    scores, converged = job.once(name, attempt)
    storage.remove(job.folder(name))
    return scores, converged


def _score(on: HeldOutGraphs, found: Solution, smoothings: Sequence[Smoothing]) -> float:
    embeddings = []
    for graph, rows, extension, smoothing in zip(
        on.graphs, on.held_out, found.extensions, smoothings, strict=True
    ):
        pages, probes = graph.pages, graph.choice.new_row_probes
        panels = {"table": extension.table, **{v: pages.panel(v) for v in ("rows", "keys")}}
        cells = pages.partition, pages.centroids, pages.cells
        index = Index(partial(_page, panels), *cells, probes, graph.compiled)
        smoother = smoothing.smoother(index, extension.weights.kernel, len(found.spectrum.values))
        if (k := smoother.kernel.n_neighbors) > graph.k:
            embeddings.append(smoother(rows.block(0)))
        else:
            embeddings.append(smoother.smooth(rows.block(0), graph.neighbors(len(cells[0]), k)))
    moments = moments_of([np.hstack(embeddings)])
    if not (moments.variance > 0).all():
        return float(paired_correlations(moments).sum())
    # Heavy smoothing can turn every component into a copy of the first, which flatters the sum.
    distinct = canonical(moments.covariance, len(moments.mean) // 2, (0, 0))[0]
    return float(min(paired_correlations(moments).sum(), distinct.sum()))


def _page(panels: dict[str, Panel], name: str, page: int) -> np.ndarray:
    return panels[name].block(page)

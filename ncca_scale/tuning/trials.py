"""Scoring candidates on one fold. What they have in common is found in the workspace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit
from ncca_scale.fitting.graphs import smoother_of
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.networks import smooth_maps
from ncca_scale.fitting.spaces import Placed
from ncca_scale.linalg.panel import Panel, name_for
from ncca_scale.linalg.tolerances import ROUGH
from ncca_scale.neighbors.base import Neighbors
from ncca_scale.neighbors.extension import Extension
from ncca_scale.neighbors.graph import Graph
from ncca_scale.runtime.job import Job
from ncca_scale.stages.smoother import Smoothing, blended
from ncca_scale.validation.cross_fitting import whole

_HASTY = replace(ROUGH, svd_steps=10)
_BLEND_STEPS = 2500  # They show whether a network helps. The winner's trains for longer.

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Outcome:
    """For each candidate, each view's embedding of the scored rows.

    A component that lives on a few training rows is 0, and so earns nothing.
    """

    embeddings: list[list[np.ndarray]]
    converged: bool = True


def try_maps(fit: Fit, methods: Sequence[NCCAMethod], job: Job) -> list[list[np.ndarray]]:
    """Try spaces' own variates. Return each one's embeddings of the fit's unpaired rows."""
    outcomes = []
    for method in methods:
        placed, rank = method.space.place(fit.on(job)), fit.n_components
        leading = placed.leading * ~placed.localised[:rank]
        held = [whole(rows) @ leading for rows in placed.fit.unpaired.values()]
        outcomes.append(held if len(placed.values) >= rank else [])
    return outcomes


def search_space(fit: Fit, method: NCCAMethod, job: Job) -> tuple[Placed, list[Graph]] | None:
    try:
        placed = method.space.place(fit.on(job))
    except InputError:
        return None
    folder = f"{placed.fit.folder}/search-{name_for(method.neighborhoods)}"
    return placed, method.neighborhoods.graphs(replace(placed.fit.at(folder), unpaired={}))


def try_neighbors(
    searched: tuple[Placed, Sequence[Graph]],
    method: NCCAMethod,
    each: Sequence[Settings],
    few_steps: bool,
    skipped: np.ndarray,
    job: Job,
) -> Outcome:
    """Solve once, for candidates that differ only in how they embed new rows.

    Each row passes over its ``skipped`` nearest training rows.
    """
    placed, graphs = searched
    fit, settings = placed.fit, method.settings(placed.fit)
    # Concurrent trials share the graphs, and must not share what is made from them.
    own = [replace(g, job=job.at(g.job.folder(name_for(settings)))) for g in graphs]
    found = method.solve(own, settings, _HASTY if few_steps else ROUGH, fit.seed)
    trained = [extension.embedding for extension in found.extensions]
    spread = checks.supports(job, trained) >= checks.few_rows(fit.n_rows)
    views = zip(found.extensions, fit.unpaired.values(), strict=True)
    by_view = job.map(partial(_embed, each, skipped), enumerate(views))
    pairs = [*zip(fit.rows, trained, strict=True)]
    for hidden in {one["blend_hidden"] for one in each if one["blend"]}:
        maps = smooth_maps(job, pairs, hidden, fit.seed, most_steps=_BLEND_STEPS)
        for embeddings, smooth, rows in zip(by_view, maps, fit.unpaired.values(), strict=True):
            mapped = smooth(whole(rows))
            for at, one in enumerate(each):
                if one["blend_hidden"] == hidden:
                    embeddings[at] = blended(embeddings[at], mapped, one["blend"])
    embedded = [
        [(view[at] * spread).astype(np.float32) for view in by_view] for at in range(len(each))
    ]
    return Outcome(embedded, found.spectrum.solve.converged)


def _embed(
    each: Sequence[Settings], skipped: np.ndarray, task: tuple[int, tuple[Extension, Panel]]
) -> list[np.ndarray]:
    """One search serves every smoother, and one smoother every blend."""
    position, (extension, held) = task
    trained, rows = smoother_of(extension), whole(held)
    smoothings = [Smoothing.of(settings, position) for settings in each]
    smoothers = {own: replace(trained, smoothing=own) for own in smoothings}
    most = max(smoother.kernel.n_neighbors for smoother in smoothers.values())
    depth, done = min(most + skipped.max(), trained.index.pages.n_rows), {}
    found = trained.index.nearest(rows, depth)
    ranks = (skipped[:, None] + np.arange(most)).clip(max=depth - 1)
    found = Neighbors(*(np.take_along_axis(a, ranks, axis=1) for a in vars(found).values()))
    for smoothing, smoother in smoothers.items():
        k = smoother.kernel.n_neighbors
        done[smoothing] = smoother.smooth(
            rows, Neighbors(found.distances[:, :k], found.keys[:, :k])
        )
    return [done[smoothing] for smoothing in smoothings]

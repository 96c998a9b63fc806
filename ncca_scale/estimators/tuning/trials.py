"""Scoring candidates on one fold. What they have in common is found in the workspace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.embedding.mapper import blended
from ncca_scale.embedding.smoother import stored_smoother
from ncca_scale.errors import InputError
from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.fitting.graphs import smoothed
from ncca_scale.fitting.held_out import model_so_far, whole
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.networks import smooth_maps
from ncca_scale.fitting.spaces import Placed
from ncca_scale.linalg.panel import name_for
from ncca_scale.methods.coupling import ROUGH
from ncca_scale.neighbors.base import Neighbors
from ncca_scale.neighbors.graph import Graph

_HASTY = replace(ROUGH, svd_steps=10)

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Outcome:
    """For each candidate, each view's embedding of the scored rows.

    A component that lives on a few training rows is 0, and so earns nothing.
    """

    embeddings: list[list[np.ndarray]]
    converged: bool = True


def try_maps(fit: Fit, methods: Sequence[NCCAMethod]) -> list[Outcome | None]:
    """Try spaces' own variates. The fit's unpaired rows are the ones to score."""
    outcomes: list[Outcome | None] = []
    for method in methods:
        placed, rank = method.space.place(fit), fit.n_components
        leading = placed.leading * ~placed.localised[:rank]
        held = [whole(rows) @ leading for rows in placed.fit.unpaired.values()]
        outcomes.append(Outcome([held]) if len(placed.values) >= rank else None)
    return outcomes


def search_space(fit: Fit, method: NCCAMethod) -> tuple[Placed, list[Graph]] | None:
    try:
        placed = method.space.place(fit)
    except InputError:
        return None
    folder = f"{placed.fit.folder}/search-{name_for(method.neighborhoods)}"
    return placed, method.neighborhoods.graphs(replace(placed.fit, folder=folder, unpaired={}))


def try_neighbors(
    searched: tuple[Placed, Sequence[Graph]],
    method: NCCAMethod,
    each: Sequence[Settings],
    hasty: bool,
    skipped: np.ndarray,
) -> Outcome:
    """Solve once, for candidates that differ only in how they embed new rows.

    Each scored row, or all alike, passes over its ``skipped`` nearest training rows.
    """
    placed, graphs = searched
    fit, settings = placed.fit, method.settings(placed.fit)
    # Concurrent trials share the graphs, and must not share what is made from them.
    own = [replace(g, folder=f"{g.folder}/{name_for(repr(settings))}") for g in graphs]
    found = method.solve(own, settings, _HASTY if hasty else ROUGH, fit.seed)
    learned = smoothed(found.spectrum.values, dict(zip(fit.views, found.extensions, strict=True)))
    spread = checks.supports([*learned.embeddings.values()]) >= checks.few_rows(fit.n_rows)
    by_view = fit.job.map(partial(_embed, fit, learned, each, skipped), fit.views)
    pairs = [*zip(fit.rows, learned.embeddings.values(), strict=True)]
    for hidden in {one["blend_hidden"] for one in each if one["blend"]}:
        maps = smooth_maps(pairs, hidden, fit.seed)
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
    fit: Fit, learned: Learned, each: Sequence[Settings], skipped: np.ndarray, view: str
) -> list[np.ndarray]:
    """One search serves every smoother, and one smoother every blend."""
    model, rows = model_so_far(fit, learned, each[0]), whole(fit.unpaired[view])
    smoothers = [
        stored_smoother(replace(model, info=model.info | {"settings": s}), view) for s in each
    ]
    counts = [min(smoother.kernel.n_neighbors, fit.n_rows) for smoother in smoothers]
    depth, done = min(max(counts) + skipped.max(), fit.n_rows), {}
    found = smoothers[0].index.nearest(rows, depth)
    ranks = (skipped[:, None] + np.arange(max(counts))).clip(max=depth - 1)
    found = Neighbors(*(np.take_along_axis(a, ranks, axis=1) for a in vars(found).values()))
    for smoother, k in zip(smoothers, counts, strict=True):
        if (key := (smoother.kernel, smoother.ridge)) not in done:
            done[key] = smoother.smooth(rows, Neighbors(found.distances[:, :k], found.keys[:, :k]))
    return [done[smoother.kernel, smoother.ridge] for smoother in smoothers]

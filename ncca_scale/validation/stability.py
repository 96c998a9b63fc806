"""How far loadings move when the model is learned again from other rows.

A fit of half the units varies about the whole fit as that does about the truth. Unlike the
bootstrap, it repeats no row, and a repeated row would be its own nearest neighbour.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import stdtrit

from ncca_scale.embedding.driver import Driver
from ncca_scale.embedding.explanation import column_correlations, training_loadings
from ncca_scale.embedding.sample import RUNS, sampled_rows
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import FitSpec, Views
from ncca_scale.fitting.reducing import resolved
from ncca_scale.folds.sampled import SAMPLED_RUNS
from ncca_scale.methods.inference import effective_count, fisher
from ncca_scale.model import Model
from ncca_scale.runtime.job import Job
from ncca_scale.stages.chain import Chain, Rotation
from ncca_scale.stages.listing import chain_of
from ncca_scale.validation.cross_fitting import FEWEST_CLUSTERS, held_out_embeddings, refitted
from ncca_scale.views import Rows, memory_view, take_rows, with_confounds
from ncca_scale.views.base import View

RESAMPLES = 20
_MOST_ROWS = 1000  # Of one refit.
_LOADING_ROWS = 20_000


@dataclass(frozen=True)
class Stability:
    """Each view's standard errors of its loadings, on Fisher's scale."""

    errors: Mapping[str, np.ndarray]
    dof: float

    def limits(self, view: str, loadings: np.ndarray, level: float) -> list[np.ndarray]:
        reach = stdtrit(self.dof, (1 + level) / 2) * self.errors[view]
        return [np.tanh(fisher(loadings) + side * reach) for side in (-1, 1)]


def stability(job: Job, model: Model, spec: FitSpec) -> Stability:
    """``spec`` is the one that the model was fitted by."""
    chains = {view: chain_of(model, view) for view in model.info["views"]}
    rows = {view: sampled_rows(model, view, "an interval") for view in chains}
    units, are_rows = _units(model)
    views = {view: _with_design(chains[view], own) for view, own in rows.items()}
    for view in views:
        views[view] = replace(views[view], column_weights=Driver(model, view).schema.model_weights)
    job.run_serially()
    spec = resolved(spec, views, job.resources)
    masks = [_half(units, [spec.seed, at]) for at in range(RESAMPLES)]
    trials = [partial(_loadings, spec, views, chains, *each) for each in enumerate(masks)]
    # Many independent rows are thinned further, and the spread of those fits is scaled down.
    share = np.mean(masks) * len(units) / min(model.info["n_rows"], _LOADING_ROWS)
    is_thinned, errors = are_rows and len(units) > 2 * _MOST_ROWS, {}
    if 2 * len(fitted := [each for each in job.each_as_task(trials) if each]) < RESAMPLES:
        raise InputError(
            "The data cannot support intervals for the loadings: most halves of the rows cannot be "
            "fitted. Ask for fewer components, or merge rare levels."
        )
    for view, *found in zip(views, *fitted, strict=True):
        own = fisher(np.array(found))
        if is_thinned:
            errors[view] = own.std(axis=0, ddof=1) * np.sqrt(share / (1 - share))
        else:
            errors[view] = np.sqrt(np.square(own - fisher(training_loadings(model, view))).mean(0))
    return Stability(errors, 1 / (1 / len(fitted) + 1 / effective_count(units)))


def _units(model: Model) -> tuple[np.ndarray, bool]:
    """Return what is resampled together, and whether that is single rows."""
    held, summary = model.info.get("held_out", {}), model.info.get("summary", {})
    if RUNS not in model.arrays.contents:
        raise InputError("Too few samples have every view to resample them. Fit fewer views.")
    units = model.arrays.read(RUNS)
    if held.get("split") == "runs":
        stretches = max(1, model.info["n_rows"] // (2 * held.get("gap", 1)))
        units = units * min(stretches, SAMPLED_RUNS) // SAMPLED_RUNS
    elif held.get("split") == "rows":
        units = np.arange(len(units))
    if summary.get("unsupported") or effective_count(units) < FEWEST_CLUSTERS - 1:
        reason = summary.get("unsupported") or "It has too few independent rows."
        raise InputError(f"The data cannot support intervals for the loadings. {reason}")
    return units, held.get("split") == "rows"


def _half(units: np.ndarray, seed: Sequence[int]) -> np.ndarray:
    rng, distinct = np.random.default_rng(seed), np.unique(units)
    chosen = np.flatnonzero(np.isin(units, rng.permutation(distinct)[: (len(distinct) + 1) // 2]))
    return np.isin(np.arange(len(units)), rng.permutation(chosen)[:_MOST_ROWS])


def _with_design(chain: Chain, rows: Rows) -> View:
    own, design = chain.reducer.parted(rows)
    confounds = memory_view(design, "the confounds") if design.shape[1] else None
    return replace(memory_view(own, "the kept sample"), confounds=confounds)


def _loadings(
    spec: FitSpec,
    views: Views,
    chains: Mapping[str, Chain],
    number: int,
    mask: np.ndarray,
    job: Job,
) -> list[np.ndarray]:
    trial = job.trial(f"half-{number}")
    try:
        ours = held_out_embeddings(refitted(trial, spec, views, mask.take, mask.take), spec)
    except InputError:  # It may lack a rare level, and with that a dimension.
        return []
    finally:
        trial.clear()
    numbers, pairs = np.flatnonzero(mask), [*zip(chains.values(), views.values(), strict=True)]
    rotation = cast(Rotation, pairs[0][0].stages[-1]).rotation
    theirs = [chain.of_rows(with_confounds(view), numbers) @ rotation.T for chain, view in pairs]
    turn = _matching(np.sum([*map(column_correlations, ours, theirs)], axis=0)) @ rotation
    design = take_rows(confounds, numbers) if (confounds := pairs[0][1].confounds) else None
    return [
        column_correlations(chain.reducer.normalizer(take_rows(view, numbers)), own @ turn, design)
        for (chain, view), own in zip(pairs, ours, strict=True)
    ]


def _matching(correlations: np.ndarray) -> np.ndarray:
    """Return the signed permutation that makes these correlations' diagonal largest."""
    places, matrix = linear_sum_assignment(-np.abs(correlations)), np.zeros_like(correlations)
    matrix[places] = np.where(correlations[places] < 0, -1, 1)
    return matrix

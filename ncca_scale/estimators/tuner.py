"""Scoring NCCA settings on held-out rows, with as much work shared between them as can be."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xxhash

from ncca_scale.errors import InputError, PlanError
from ncca_scale.estimators.fitting import reduced
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.methods import ncca
from ncca_scale.methods.base import LETTERS, FitContext
from ncca_scale.methods.cca import in_shared_space
from ncca_scale.methods.significance import shuffled
from ncca_scale.methods.trials import Arena, run_trial
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.views import View, subset

Candidate = dict[str, Any]
Batch = dict[str, Candidate]
"""Candidates, by key, that differ only in their extension, and so share a solve."""

REDUCTION = ("standardize", "metric", "pca")
GEOMETRY = (*REDUCTION, "space", "space_power")
KERNEL = ("n_neighbors", "bandwidth", "balance")
TUNABLE = (*GEOMETRY, *KERNEL, *NCCA._live_settings)

_HELD_OUT_SHARE = 0.2
_MOST_HELD_OUT = 4000
_ENOUGH_HELD_OUT = 900
_MOST_FOLDS = 3
_ONE_BLOCK_ROWS = 100_000


class Tuner:
    """Candidates are changes to ``base``. One search, for ``k`` neighbours, serves a geometry."""

    def __init__(self, job: Job, views: Sequence[View], base: NCCA, k: int, seed: int) -> None:
        n_rows = views[0].n_rows
        held = min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * n_rows))
        if held < 2 or n_rows - held <= base.n_components:
            raise InputError(
                f"{n_rows} sample(s) are too few to hold some out and fit {base.n_components} "
                "components on the rest. Use NCCA, or ask for fewer components."
            )
        self._results: dict[str, tuple[Candidate, float]] = {}
        self._cut_short: dict[str, Batch] = {}
        self._job, self._base, self._seed, self._k = job, base, seed, min(k, n_rows - held)
        self._folds = [
            [
                [
                    subset(view, partial(_in_fold, n_rows, seed, fold * held, held, out))
                    for view in views
                ]
                for out in (False, True)
            ]
            for fold in range(min(_MOST_FOLDS, math.ceil(_ENOUGH_HELD_OUT / held)))
        ]
        self._reductions: dict[str, FitContext] = {}
        self._arenas: dict[str, Arena] = {}

    @property
    def results(self) -> list[tuple[Candidate, float]]:
        return list(self._results.values())

    def best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        """Score the candidates, and return the best of all that have been scored so far."""
        groups: dict[str, Batch] = {}
        for each in candidates:
            if (key := self._key(each, TUNABLE)) not in self._results:
                groups.setdefault(self._key(each, GEOMETRY + KERNEL), {})[key] = each
        self._score(list(groups.values()), hasty=True)
        # A solve that is cut short has not yet found the localised vectors that spoil a narrow
        # kernel, so its score flatters it. It may lose on that score, but not win.
        while (best := max(self._results, key=lambda k: self._results[k][1])) in self._cut_short:
            self._score([self._cut_short[best]], hasty=False)
        return self._results[best][0]

    def dims(self, candidate: Candidate) -> int:
        """Return the most dimensions that either view is searched in."""
        return max(rows.layout[1][0] for rows in self._arena(candidate, 0).held_out)

    def _estimator(self, candidate: Candidate) -> NCCA:
        return NCCA(**self._base.get_params() | candidate)

    def _key(self, candidate: Candidate, names: Sequence[str], *more: Any) -> str:
        values = [candidate.get(name, getattr(self._base, name)) for name in names]
        return xxhash.xxh3_64_hexdigest(json.dumps([values, more], default=repr).encode())

    def _score(self, batches: list[Batch], hasty: bool) -> None:
        folds = range(len(self._folds))
        trials = [self._trial([*b.values()], fold, hasty) for b in batches for fold in folds]
        job = self._job.within("trials")
        if len(trials) < job.runner.resources.slots:
            outcomes = iter([trial(job) for trial in trials])
        else:
            with job.stage("tune"):
                outcomes = iter(job.solo(trials))
        for batch in batches:
            scores, converged = zip(*(next(outcomes) for _ in folds), strict=True)
            means = np.nan_to_num(np.mean(scores, axis=0)).tolist()
            for (key, candidate), mean in zip(batch.items(), means, strict=True):
                self._results[key] = candidate, mean
                self._cut_short.pop(key, None)
                if hasty and not all(converged):
                    self._cut_short[key] = batch

    def _trial(
        self, batch: list[Candidate], fold: int, hasty: bool
    ) -> Callable[[Job], tuple[list[float], bool]]:
        first = self._estimator(batch[0])
        kernels = first._kernels(self._k)
        extensions = [
            [self._estimator(each)._for_new_rows(kernels[side], side) for side in (0, 1)]
            for each in batch
        ]
        return partial(
            run_trial,
            name=self._key(batch[0], GEOMETRY + KERNEL, fold, extensions, self._k, hasty),
            arena=self._arena(batch[0], fold),
            settings=ncca.Settings(kernels, first.recall, first.balance),
            extensions=extensions,
            hasty=hasty,
        )

    def _arena(self, candidate: Candidate, fold: int) -> Arena:
        key, estimator = self._key(candidate, GEOMETRY, fold), self._estimator(candidate)
        if key not in self._arenas:
            fit = self._reduced(candidate, fold)
            fit = FitContext(fit.job.within(key), fit.plan, fit.seed, fit.x, fit.y, fit.unpaired)
            if estimator.space == "cca":
                with fit.job.stage("reduce"):
                    fit = in_shared_space(fit, estimator.space_power)
            self._arenas[key] = Arena.of(fit, self._k, estimator.recall)
        return self._arenas[key]

    def _reduced(self, candidate: Candidate, fold: int) -> FitContext:
        key = self._key(candidate, REDUCTION, fold)
        if key not in self._reductions:
            estimator = self._estimator(candidate | {"n_neighbors": self._k})
            training, held_out = self._folds[fold]
            plan = self._plan(estimator, training)
            job = self._job.within(f"{key}-{self._k}-{plan.block_rows}")
            others = dict(zip(LETTERS, held_out, strict=True))
            self._reductions[key] = reduced(job, plan, self._seed, estimator, training, others)
        return self._reductions[key]

    def _plan(self, estimator: NCCA, views: Sequence[View]) -> Plan:
        problem, resources = estimator._checked_problem(views), self._job.runner.resources
        if problem.n_rows <= _ONE_BLOCK_ROWS and not self._base._block_rows:
            with suppress(PlanError):  # The trials, not their blocks, keep the workers busy.
                return make_plan(problem, resources, problem.n_rows)
        return make_plan(problem, resources, self._base._block_rows)


def _in_fold(
    n_rows: int, seed: int, first: int, size: int, inside: bool, rows: np.ndarray
) -> np.ndarray:
    ranks = shuffled(rows, n_rows, seed)
    return np.asarray(((first <= ranks) & (ranks < first + size)) == inside)

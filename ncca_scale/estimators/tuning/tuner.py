"""Scoring NCCA settings on held-out rows, with as much work shared between them as can be."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xxhash

from ncca_scale.embedding.smoother import Smoothing
from ncca_scale.errors import InputError, PlanError
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.estimators.tuning.trials import HeldOutGraphs, run_trial
from ncca_scale.fitting.description import Description, Fit
from ncca_scale.fitting.run import problem_of, reduced
from ncca_scale.fitting.significance import shuffled
from ncca_scale.methods import ncca
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.views import View, subset

Candidate = dict[str, Any]
SameSolve = dict[str, Candidate]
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

    def __init__(self, job: Job, views: Mapping[str, View], base: NCCA, k: int) -> None:
        n_rows, seed = views["x"].n_rows, base.random_state
        held = min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * n_rows))
        if held < 2 or n_rows - held <= base.n_components:
            raise InputError(
                f"{n_rows} sample(s) are too few to hold some out and fit {base.n_components} "
                "components on the rest. Use NCCA, or ask for fewer components."
            )
        self._results: dict[str, tuple[Candidate, float]] = {}
        self._cut_short: dict[str, SameSolve] = {}
        self._job, self._base, self._seed, self._k = job, base, seed, min(k, n_rows - held)
        self._folds = [
            [
                {
                    name: subset(view, partial(_in_fold, n_rows, seed, fold * held, held, out))
                    for name, view in views.items()
                }
                for out in (False, True)
            ]
            for fold in range(min(_MOST_FOLDS, math.ceil(_ENOUGH_HELD_OUT / held)))
        ]
        self._reductions: dict[str, Fit] = {}
        self._graphs: dict[str, HeldOutGraphs] = {}

    @property
    def results(self) -> list[tuple[Candidate, float]]:
        return list(self._results.values())

    def best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        """Score the candidates, and return the best of all that have been scored so far."""
        groups: dict[str, SameSolve] = {}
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
        return max(rows.layout[1][0] for rows in self._graphs_for(candidate, 0).held_out)

    def _estimator(self, candidate: Candidate) -> NCCA:
        return NCCA(**self._base.get_params() | candidate)

    def _key(self, candidate: Candidate, names: Sequence[str], *more: Any) -> str:
        values = [candidate.get(name, getattr(self._base, name)) for name in names]
        return xxhash.xxh3_64_hexdigest(json.dumps([values, more], default=repr).encode())

    def _score(self, batches: list[SameSolve], hasty: bool) -> None:
        folds = range(len(self._folds))
        trials = [self._trial([*b.values()], fold, hasty) for b in batches for fold in folds]
        with self._job.trial("trials") as job, job.stage("tune"):
            few = len(trials) < job.runner.resources.slots
            outcomes = iter([trial() for trial in trials] if few else job.as_tasks(trials))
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
    ) -> Callable[[], tuple[list[float], bool]]:
        first = self._estimator(batch[0])
        used = [self._estimator(each)._describe().settings for each in batch]
        smoothings = [[Smoothing.of(each, at) for at in (0, 1)] for each in used]
        kernels = first._neighborhoods().kernels(self._k)
        return partial(
            run_trial,
            self._key(batch[0], GEOMETRY + KERNEL, fold, smoothings, self._k, hasty),
            self._graphs_for(batch[0], fold),
            ncca.Settings(first.n_components, kernels, first.balance),
            smoothings,
            hasty,
        )

    def _graphs_for(self, candidate: Candidate, fold: int) -> HeldOutGraphs:
        if (key := self._key(candidate, GEOMETRY, fold)) not in self._graphs:
            method = self._estimator(candidate | {"n_neighbors": self._k})._method()
            fit = self._reduced(candidate, fold)
            with fit.job.trial(key) as job:
                fit = method.in_space(replace(fit, job=job))
                graphs = method.neighborhoods.graphs(fit)
            self._graphs[key] = HeldOutGraphs(graphs, [*fit.unpaired.values()], fit.seed)
        return self._graphs[key]

    def _reduced(self, candidate: Candidate, fold: int) -> Fit:
        if (key := self._key(candidate, REDUCTION, fold)) not in self._reductions:
            wanted = self._estimator(candidate | {"n_neighbors": self._k})._describe()
            plan = self._plan(wanted, self._folds[fold][0])
            with self._job.trial(f"{key}-{self._k}-{plan.block_rows}") as job:
                self._reductions[key] = reduced(job, plan, wanted, *self._folds[fold])
        return self._reductions[key]

    def _plan(self, wanted: Description, views: Mapping[str, View]) -> Plan:
        problem, resources = problem_of(wanted, views), self._job.runner.resources
        if problem.n_rows <= _ONE_BLOCK_ROWS and not self._base._block_rows:
            with suppress(PlanError):  # The trials, not their blocks, keep the workers busy.
                return make_plan(problem, resources, problem.n_rows)
        return make_plan(problem, resources, self._base._block_rows)


def _in_fold(
    n_rows: int, seed: int, first: int, size: int, inside: bool, rows: np.ndarray
) -> np.ndarray:
    ranks = shuffled(rows, n_rows, seed)
    return np.asarray(((first <= ranks) & (ranks < first + size)) == inside)

"""Scoring NCCA settings on held-out rows, with as much work shared between them as can be."""

import copy
import json
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ncca_scale import settings
from ncca_scale.errors import PlanError
from ncca_scale.fitting.description import Fit, FitSpec, Views
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.reducing import narrowed, problem_of, reduced
from ncca_scale.folds import Fold
from ncca_scale.linalg.panel import name_for
from ncca_scale.methods.agreement import Agreement, agreement, pooled
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.runtime.progress import logger
from ncca_scale.tuning import trials
from ncca_scale.validation.held_out import split_off
from ncca_scale.views import subset

T = TypeVar("T")
Candidate = dict[str, Any]

REDUCTION, FEATURES, VARIATES, KERNEL, NEW_ROWS, BLEND = (
    tuple(settings.GROUPS[group])
    for group in ("reduction", "features", "variates", "kernel", "new rows", "blend")
)
GEOMETRY = (*REDUCTION, *FEATURES, *VARIATES)
TUNABLE = (*GEOMETRY, *KERNEL, *NEW_ROWS, *BLEND)

_ONE_BLOCK_ROWS = 40_000


@dataclass(frozen=True)
class Result:
    """``agreement`` is None if the candidate cannot be fitted, as when it does not fit in memory.

    ``reserved`` holds each view's embedding of the rows that no choice may rest on.
    """

    candidate: Candidate
    agreement: Agreement | None
    cut_short: bool = False
    reserved: Sequence[np.ndarray] = ()

    @property
    def score(self) -> float:
        return self.agreement.total if self.agreement else -np.inf


class Tuner:
    """Candidates are changes to the estimator ``base``. Several threads may ask at once.

    A search for the first of ``depths`` that is enough serves every kernel in a space. Rows of
    ``reserved`` are neither trained on nor scored, but are embedded. Reduced rows go under
    ``shared``, where the final fit finds them. A scored row passes over its ``skipped`` nearest
    training rows.
    """

    def __init__(
        self,
        job: Job,
        views: Views,
        base: Any,
        folds: Sequence[Fold],
        depths: Sequence[int],
        reserved: Fold | None = None,
        shared: str | None = None,
        skipped: int = 0,
    ) -> None:
        self.views, self.n_components = views, base.n_components
        self.n_rows = next(iter(views.values())).n_rows
        self.n_training = round(
            self.n_rows * (1 - folds[0].share - (reserved.share if reserved else 0))
        )
        self.refusal: PlanError | None = None
        self._job, self._base, self._folds, self._depths = job, base, folds, depths
        self._shared = shared or job.workspace
        self._reserved, self._results = reserved, dict[str, Result]()
        self._made, self._locks = dict[str, Any](), dict[str, threading.Lock]()
        self.is_scored = np.ones(0, bool)
        """With reserved rows: which of the rows that are embedded are scored."""
        if reserved:
            spans = (
                np.arange(at, min(at + 2**20, self.n_rows)) for at in range(0, self.n_rows, 2**20)
            )
            rows = np.concatenate([part[_either(folds[0], reserved, part)] for part in spans])
            self.is_scored = folds[0].scored(rows)
        self._skipped = skipped * self.is_scored if reserved else np.array([skipped])

    @property
    def results(self) -> list[Result]:
        return [each for each in self._results.values() if each.agreement]

    def result(self, candidate: Candidate) -> Result:
        return self._results[self._key(candidate, TUNABLE)]

    def score(self, candidate: Candidate) -> float:
        return self.result(candidate).score

    def best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        """Score those that are new, and return the best of the ones given."""
        by_key = {self._key(each, TUNABLE): each for each in candidates}
        self._try([each for key, each in by_key.items() if key not in self._results], hasty=True)
        # A solve that is cut short has not yet found the localised vectors that spoil a narrow
        # kernel, so its score flatters it. It may lose on that score, but not win.
        while self.result(best := max(by_key.values(), key=self.score)).cut_short:
            solve = self._key(best, GEOMETRY + KERNEL)
            alike = [c for c in by_key.values() if self._key(c, GEOMETRY + KERNEL) == solve]
            self._try([each for each in alike if self.result(each).cut_short], hasty=False)
        return best

    def fits(self, candidate: Candidate) -> bool:
        try:
            self._plan(self.describe(self._deep(candidate)))
        except PlanError as error:
            self.refusal = error
            logger.info("tune: passed over %s. %s", candidate, error)
            return False
        return True

    def describe(self, candidate: Candidate) -> FitSpec:
        return copy.copy(self._base).set_params(**candidate)._describe()  # type: ignore[no-any-return]

    def training_fit(self, candidate: Candidate, fold: int = 0) -> Fit:
        """Return a fold's training rows, reduced as a candidate says."""
        spec = self.describe(candidate)
        plan = self._plan(spec)
        fit = self._reduced(candidate, plan, fold)
        problem = replace(plan.problem, n_rows=fit.n_rows)
        return replace(fit, plan=replace(plan, problem=problem, block_rows=fit.plan.block_rows))

    def _reduced(self, candidate: Candidate, plan: Plan, fold: int) -> Fit:
        """Fewer dimensions are the leading ones of the usual number, if those are at hand."""
        spec, usual = self.describe(candidate), self.describe(candidate | {"pca": "auto"})
        key, wider = (
            name_for(each.reductions, each.normalize, each.wide, plan.block_rows, fold)
            for each in (spec, usual)
        )
        dims = [each.dims for each in spec.reductions]
        if wider in self._made and max(dims) < settings.AUTO_DIMS and not spec.wide:
            return self._once(key, partial(narrowed, self._made[wider], dims))
        return self._once(key, partial(self._split, spec, plan, fold))

    def _split(self, spec: FitSpec, plan: Plan, index: int) -> Fit:
        fold, name = self._folds[index], f"rows-{plan.block_rows}"
        job = current_job(f"{self._job.workspace}/{name}")
        training, scored = (
            partial(_trained_on, fold, self._reserved),
            partial(_either, fold, self._reserved),
        )
        if spec.wide:  # It sees the pairing, so it is made from the training rows alone.
            parts = [
                {v: subset(rows, keep) for v, rows in self.views.items()}
                for keep in (training, scored)
            ]
            return reduced(
                job.at(job.folder(f"fold-{index}")), self._plan(spec, parts[0]), spec, *parts
            )
        with self._lock("reduce"):
            fit = reduced(current_job(f"{self._shared}/{name}"), plan, spec, self.views, {})
        fit = replace(fit, folder=job.folder(name_for(fit)))
        return fit.job.iterate(
            plan.n_blocks, partial(split_off, fit, f"fold-{index}", training, scored)
        )

    def _plan(self, spec: FitSpec, views: Views | None = None) -> Plan:
        problem, resources = problem_of(spec, views or self.views), self._job.runner.resources
        if problem.n_rows <= _ONE_BLOCK_ROWS and not spec.block_rows:
            with suppress(PlanError):  # The trials, not their blocks, keep the workers busy.
                return make_plan(problem, resources, problem.n_rows)
        return make_plan(problem, resources, spec.block_rows)

    def _key(self, candidate: Candidate, names: Sequence[str]) -> str:
        values = {name: candidate.get(name, getattr(self._base, name)) for name in names}
        is_variates = candidate.get("space") in ("kernel", "linear")
        if "space_dims" in names and is_variates and not candidate.get("space_hidden"):
            values["space_dims"] = values["space_dims"] or 2 * self.n_components
        return json.dumps(settings.to_json(values), default=repr)

    def _lock(self, key: str) -> threading.Lock:
        return self._locks.setdefault(key, threading.Lock())

    def _once(self, key: str, make: Callable[[], T]) -> T:
        with self._lock(key):
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]  # type: ignore[no-any-return]

    def _try(self, candidates: Sequence[Candidate], hasty: bool) -> None:
        maps: dict[str, list[Candidate]] = {}
        solves: dict[str, list[Candidate]] = {}
        for each in candidates:
            self._results[self._key(each, TUNABLE)] = Result(each, None)
            if not self.fits(each):
                continue
            if each.get("blend") == 1:
                # A wide reduction depends on the ridge; other spaces share their sums.
                names = GEOMETRY if each.get("space") == "linear" else REDUCTION + FEATURES
                maps.setdefault(self._key(each, names), []).append(each)
            else:
                solves.setdefault(self._key(each, GEOMETRY + KERNEL), []).append(each)
        self._try_maps([*maps.values()])
        self._try_solves([*solves.values()], hasty)

    def _try_maps(self, batches: list[list[Candidate]]) -> None:
        folds = range(len(self._folds))
        fits = [(self.training_fit(batch[0], fold), batch) for batch in batches for fold in folds]
        tasks = [partial(trials.try_maps, fit, [*map(self._method, batch)]) for fit, batch in fits]
        outcomes = iter(_run(tasks, [fit for fit, _ in fits]))
        for batch in batches:
            for each, *by_fold in zip(batch, *(next(outcomes) for _ in folds), strict=True):
                if all(by_fold):
                    self._keep(each, [outcome.embeddings[0] for outcome in by_fold], False)

    def _try_solves(self, batches: list[list[Candidate]], hasty: bool) -> None:
        folds = range(len(self._folds))
        deep = [self._deep(batch[0]) for batch in batches]
        keys = [self._key(each, (*GEOMETRY, "n_neighbors")) for each in deep]
        new = {
            f"{key}{fold}": (self.training_fit(each, fold), self._method(each))
            for key, each in zip(keys, deep, strict=True)
            for fold in folds
            if f"{key}{fold}" not in self._made
        }
        searches = [partial(trials.search_space, *task) for task in new.values()]
        self._made |= zip(new, _run(searches, [fit for fit, _ in new.values()]), strict=True)
        ready = [
            (k, b)
            for k, b in zip(keys, batches, strict=True)
            if all(self._made[f"{k}{f}"] for f in folds)
        ]
        tasks = [
            partial(
                trials.try_neighbors,
                self._made[f"{key}{fold}"],
                self._method(batch[0]),
                [self.describe(each).settings for each in batch],
                hasty,
                self._skipped,
            )
            for key, batch in ready
            for fold in folds
        ]
        outcomes = iter(_run(tasks, [task.args[0][0].fit for task in tasks]))
        for _, batch in ready:
            by_fold = [next(outcomes) for _ in folds]
            cut_short = hasty and not all(outcome.converged for outcome in by_fold)
            for at, each in enumerate(batch):
                self._keep(each, [outcome.embeddings[at] for outcome in by_fold], cut_short)

    def _deep(self, candidate: Candidate) -> Candidate:
        """Return the candidate with as many neighbours as its graphs will have."""
        k = int(np.max(candidate.get("n_neighbors", self._base.n_neighbors)))
        depth = next((each for each in self._depths if each >= k), k)
        return candidate | {
            "n_neighbors": depth,
            "bandwidth": "adaptive",
            "blend": float(candidate.get("blend") == 1),
        }

    def _method(self, candidate: Candidate) -> NCCAMethod:
        method = self.describe(candidate).method
        assert isinstance(method, NCCAMethod)
        return method

    def _keep(self, candidate: Candidate, folds: list[list[np.ndarray]], cut_short: bool) -> None:
        if not all(np.isfinite(view).all() for fold in folds for view in fold):
            return
        scored = self.is_scored if self._reserved else slice(None)
        found = pooled([agreement([view[scored] for view in fold]) for fold in folds])
        reserved = [view[~self.is_scored] for view in folds[0]] if self._reserved else ()
        self._results[self._key(candidate, TUNABLE)] = Result(candidate, found, cut_short, reserved)
        logger.debug("tune: %.4f on %d rows for %s", found.total, self.n_training, candidate)


def _run(tasks: Sequence[Callable[[], T]], fits: Sequence[Fit]) -> list[T]:
    """Run each as one task, unless it has blocks to share out, or views for idle threads."""
    job = current_job()
    alone = len(tasks) == 1 and not job.runner.remote
    if alone or any(fit.plan.n_blocks > 1 for fit in fits):
        return [task() for task in tasks]
    return job.as_tasks(tasks)


def _trained_on(fold: Fold, reserved: Fold | None, rows: np.ndarray) -> np.ndarray:
    return np.asarray(fold.kept(rows) & (reserved is None or reserved.kept(rows)))


def _either(fold: Fold, reserved: Fold | None, rows: np.ndarray) -> np.ndarray:
    return np.asarray(fold.scored(rows) | (reserved is not None and reserved.scored(rows)))

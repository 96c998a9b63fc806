"""Scoring candidates on one rung, with as much work shared between them as can be."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from ncca_scale.errors import PlanError
from ncca_scale.fitting.description import Fit
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.folds.split import Numbering
from ncca_scale.methods.inference import Scored, agreement_of
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.progress import logger
from ncca_scale.tuning import in_memory, trials
from ncca_scale.tuning.budget import Budget
from ncca_scale.tuning.candidates import (
    BLEND,
    FEATURES,
    GEOMETRY,
    KERNEL,
    REDUCTION,
    TUNABLE,
    Candidate,
    is_map,
)
from ncca_scale.tuning.fold_fits import FoldFits
from ncca_scale.tuning.scoring import Result, Score, Scorer

_SIZES = tuple(
    n for n in (*GEOMETRY, *KERNEL, *BLEND) if n not in ("space_ridge", "space_bandwidth")
)

T = TypeVar("T")
ByFold = Sequence[Sequence[np.ndarray]]
"""Each fold's embeddings, by view."""


class Tuner:
    """Several threads may ask at once, each for candidates of its own.

    A search for the first of ``depths`` that is enough serves every kernel in a space.
    """

    def __init__(
        self,
        fits: FoldFits,
        scorer: Scorer,
        clusters: Numbering,
        budget: Budget,
        depths: Sequence[int],
    ) -> None:
        self.fits, self.views, self.rung, self.budget = (
            fits,
            [*fits.views.values()],
            fits.rung,
            budget,
        )
        self.n_components, self.n_training = fits.base.n_components, fits.rung.n_training
        self.refusal: PlanError | None = None
        self._scorer, self._clusters, self._depths = scorer, clusters, depths
        self._results, self._searched = dict[str, Result](), dict[tuple[str, int], Any]()
        self._folds = range(len(self.rung.folds))
        spans = Partition.of_size(self.views[0].n_rows, 2**20)
        self._embedded = [
            np.concatenate(
                [a + np.flatnonzero(self.rung.embedded(fold, np.arange(a, b))) for a, b in spans]
            )
            for fold in self._folds
        ]
        self._is_scored = [
            f.scored(rows) for f, rows in zip(self.rung.folds, self._embedded, strict=True)
        ]
        self._is_extra = [*map(self.rung.extra, self._embedded)]

    @property
    def results(self) -> list[Result]:
        """In an order that does not depend on the threads."""
        return [each for _, each in sorted(self._results.items()) if each.agreement]

    def result(self, candidate: Candidate) -> Result:
        return self._results.get(self.fits.key(candidate, TUNABLE)) or Result(candidate)

    def score(self, candidate: Candidate) -> Score:
        return self.result(candidate).score

    def value(self, candidate: Candidate) -> float:
        return self.score(candidate).value

    def best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        """Score those that are new, as far as the budget goes, and return the best of all given."""
        by_key = {self.fits.key(each, TUNABLE): each for each in candidates}
        new = {key: each for key, each in by_key.items() if key not in self._results}
        with self.budget.spending([*new.values()], self.rung) as afforded:
            self._try(afforded, few_steps=True)
            # A solve that is cut short has not yet found the localised vectors that spoil a narrow
            # kernel, so its score flatters it. It may lose on that score, but not win.
            while self._is_unfinished(best := max(by_key.values(), key=self.value)):
                solve = self.fits.key(best, GEOMETRY + KERNEL)
                alike = [c for c in by_key.values() if self.fits.key(c, GEOMETRY + KERNEL) == solve]
                self._try(
                    [c for c in alike if c is best or self.result(c).cut_short], few_steps=False
                )
        for key in (key for key, each in new.items() if each is not best and key in self._results):
            self._results[key] = replace(self._results[key], folds=(), reserved=None)
        return best

    def fits_in_memory(self, candidate: Candidate) -> bool:
        """The final fit counts too, which has all the rows."""
        deep = self._with_graph_depth(candidate)

        def refusal() -> PlanError | None:
            try:
                for views in (self.fits.views, self.budget.views):
                    self.fits.plan(self.fits.describe(deep), views)
            except PlanError as error:
                logger.debug("tune: passed over %s. %s", candidate, error)
                return error
            return None

        found = self.fits.once(self.fits.key(deep, _SIZES), refusal)
        self.refusal = found or self.refusal
        return found is None

    def _is_unfinished(self, candidate: Candidate) -> bool:
        result = self.result(candidate)
        return result.cut_short or bool(result.agreement and not result.folds)

    def _try(self, candidates: Sequence[Candidate], few_steps: bool) -> None:
        paths, maps, solves = (dict[str, list[Candidate]]() for _ in range(3))
        for each in candidates:
            self._results[self.fits.key(each, TUNABLE)] = Result(each)
            if not self.fits_in_memory(each):
                continue
            batches, shared = solves, GEOMETRY + KERNEL
            if is_map(each):  # A wide reduction depends on the ridge; others share their sums.
                batches = paths if in_memory.suits(self.fits, each) else maps
                shared = GEOMETRY if each.get("space") == "linear" else REDUCTION + FEATURES
            batches.setdefault(self.fits.key(each, shared), []).append(each)
        self._try_in_memory([*paths.values()])
        self._try_maps([*maps.values()])
        self._try_solves([*solves.values()], few_steps)

    def _try_in_memory(self, batches: list[list[Candidate]]) -> None:
        for batch in batches:
            found = [in_memory.embeddings(self.fits, batch, fold) for fold in self._folds]
            for each, *by_fold in zip(batch, *found, strict=True):
                self._keep(each, by_fold, False)

    def _try_maps(self, batches: list[list[Candidate]]) -> None:
        pairs = [(batch, fold) for batch in batches for fold in self._folds]
        fits = self._of_folds([(batch[0], fold) for batch, fold in pairs])
        tasks = [
            partial(trials.try_maps, fit, [*map(self._method, batch)])
            for fit, (batch, _) in zip(fits, pairs, strict=True)
        ]
        outcomes = iter(_run(self.fits.job, tasks, fits))
        for batch in batches:
            for each, *by_fold in zip(batch, *(next(outcomes) for _ in self._folds), strict=True):
                self._keep(each, by_fold, False)

    def _try_solves(self, batches: list[list[Candidate]], few_steps: bool) -> None:
        deep = [self._with_graph_depth(batch[0]) for batch in batches]
        keys = [self.fits.key(each, (*GEOMETRY, "n_neighbors")) for each in deep]
        new = {
            (key, fold): (each, fold)
            for key, each in zip(keys, deep, strict=True)
            for fold in self._folds
            if (key, fold) not in self._searched
        }
        fits = self._of_folds([*new.values()])
        methods = [self._method(each) for each, _ in new.values()]
        searches = [partial(trials.search_space, *task) for task in zip(fits, methods, strict=True)]
        self._searched |= zip(new, _run(self.fits.job, searches, fits), strict=True)
        ready = [
            (key, batch)
            for key, batch in zip(keys, batches, strict=True)
            if all(self._searched[key, fold] for fold in self._folds)
        ]
        tasks = [
            partial(
                trials.try_neighbors,
                self._searched[key, fold],
                self._method(batch[0]),
                [self.fits.describe(each).settings for each in batch],
                few_steps,
                self.rung.skipped * self._is_scored[fold],
            )
            for key, batch in ready
            for fold in self._folds
        ]
        outcomes = iter(_run(self.fits.job, tasks, [task.args[0][0].fit for task in tasks]))
        for _, batch in ready:
            by_fold = [next(outcomes) for _ in self._folds]
            cut_short = few_steps and not all(outcome.converged for outcome in by_fold)
            for at, each in enumerate(batch):
                self._keep(each, [outcome.embeddings[at] for outcome in by_fold], cut_short)

    def _of_folds(self, pairs: Sequence[tuple[Candidate, int]]) -> list[Fit]:
        if len(pairs) < 2 or not self.fits.job.is_remote:
            return [self.fits.of_fold(*pair) for pair in pairs]
        return self.fits.job.concurrently(lambda pair: self.fits.of_fold(*pair), pairs)

    def _with_graph_depth(self, candidate: Candidate) -> Candidate:
        """Return the candidate with as many neighbours as its graphs will have."""
        k = int(np.max(candidate.get("n_neighbors", self.fits.base.n_neighbors)))
        depth = next((each for each in self._depths if each >= k), k)
        return candidate | {"n_neighbors": depth, "bandwidth": "adaptive"}

    def _method(self, candidate: Candidate) -> NCCAMethod:
        return cast(NCCAMethod, self.fits.describe(candidate).method)

    def _keep(self, candidate: Candidate, by_fold: ByFold, cut_short: bool) -> None:
        if not all(len(fold) and np.isfinite(fold).all() for fold in by_fold):
            return
        own = [np.array(fold, np.float32) for fold in by_fold]
        extra = [each[:, mask] for each, mask in zip(own, self._is_extra, strict=True)]
        signs = [np.where((each * extra[0]).sum(axis=(0, 1)) < 0, -1, 1) for each in extra]
        folds = [
            Scored(self._numbers(fold, mask), [*(own[fold][:, mask] * signs[fold].astype("f4"))])
            for fold, mask in enumerate(self._is_scored)
        ]
        agreement, reserved = agreement_of(folds, self._clusters), None
        if self.rung.reserved:
            reserved = self.reserved_of([*own[0]])
        result = Result(
            candidate, self._scorer(folds, agreement), agreement, cut_short, folds, reserved
        )
        self._results[self.fits.key(candidate, TUNABLE)] = result
        logger.debug("tune: %.4f on %d rows for %s", result.score.value, self.n_training, candidate)

    def _numbers(self, fold: int, mask: np.ndarray) -> np.ndarray:
        rows = self._embedded[fold][mask]
        return rows if self.rung.numbers is None else self.rung.numbers[rows]

    def reserved_of(self, embeddings: Sequence[np.ndarray]) -> Scored:
        """Given embeddings of the first fold's unpaired rows, return the reserved ones."""
        mask = self._is_extra[0]
        return Scored(self._numbers(0, mask), [each[mask] for each in embeddings])


def _run(job: Job, tasks: Sequence[Callable[[Job], T]], fits: Sequence[Fit]) -> list[T]:
    """Run each as one task, unless it has blocks to share out, or views for idle threads."""
    alone = len(tasks) == 1 and not job.is_remote
    if alone or any(fit.plan.n_blocks > 1 for fit in fits):
        return [task(job) for task in tasks]
    return job.each_as_task(tasks)

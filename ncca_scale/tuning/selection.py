"""From the views to one candidate: the search on each rung, the decision, and its record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from ncca_scale import settings
from ncca_scale.errors import InputError
from ncca_scale.fitting.description import FitSpec, Views
from ncca_scale.fitting.spaces import usual_rank
from ncca_scale.folds.split import FOLDS, SCORED_ROWS, Split
from ncca_scale.methods.agreement import Agreement
from ncca_scale.methods.inference import SelectionBias, rows_of
from ncca_scale.runtime.job import Job
from ncca_scale.tuning.budget import Budget
from ncca_scale.tuning.candidates import Candidate
from ncca_scale.tuning.families import LINEAR, NAMES, family_of, for_more_rows, simplest
from ncca_scale.tuning.fold_fits import FoldFits
from ncca_scale.tuning.rungs import Rung, rungs_of
from ncca_scale.tuning.scoring import Result, Score, Scorer, retrieval
from ncca_scale.tuning.search import Halving
from ncca_scale.tuning.tuner import Tuner
from ncca_scale.validation.cross_fitting import CrossFit, folds_of, linear_embeddings
from ncca_scale.validation.judging import Tuned
from ncca_scale.validation.noise_floor import SHUFFLES

_DEPTHS = (40, 160, 320)
_RETRIEVES_BETTER = 0.15
_EARLY_SHARE = 0.3  # Of the search's time, on a rung that is not the last.


@dataclass
class Selection:
    """Chooses among ``listed`` changes to the estimator ``base``, or searches if there are none.

    It is a `pipeline.Tuning`. Afterwards it holds what it found.
    """

    base: Any
    listed: Sequence[Candidate]
    effort: float
    scorer: Scorer
    by_correlation: bool
    time_limit: float | None
    started: float
    best: Candidate = field(init=False)
    best_score: float = field(init=False)
    results: list[tuple[Result, int]] = field(init=False, default_factory=list)
    """Each with its number of training rows."""

    def __call__(self, job: Job, views: Views, split: Split) -> tuple[FitSpec, Tuned]:
        scored = split.n_rows // FOLDS
        if scored < 2 or split.n_rows - scored <= self.base.n_components:
            raise InputError(
                f"{split.n_rows} sample(s) are too few to hold some out and fit "
                f"{self.base.n_components} components on the rest. Use NCCA, or ask for fewer "
                "components."
            )
        inner = job.trial("tuning")
        with job.stage("tune", in_percent=True):
            tuner, finalists = self._search(inner, views, split, job.workspace)
            winner = self._decide(tuner, finalists)
            if self.by_correlation and (doubt := _retrieval_doubt(tuner, winner)):
                job.warn(doubt)
            if self.listed and (left := len(tuner.budget.refused)):
                job.warn(
                    f"The time limit left {left} of the grid's {len(self.listed)} settings untried."
                )
            search = self._record(tuner, winner, split)
            job.report(1)
        inner.clear()
        return copy.copy(self.base).set_params(**self.best)._describe(), search

    def _search(
        self, job: Job, views: Views, split: Split, shared: str
    ) -> tuple[Tuner, list[Candidate]]:
        """Effort scales the rows, the landmarks and the steps, each by less than itself."""
        scale, base = self.effort**0.5, self.base
        with_check = base.check or base.significance
        rungs = [*rungs_of(split, scale, with_check, only_all=bool(self.listed))]
        n_checks = sum(map(len, folds_of(split))) * (with_check and not rungs[-1].reserved)
        n_checks += SHUFFLES * base.significance
        slots = job.resources.slots
        budget = Budget(self.time_limit, self.started, views, base.n_components, n_checks, slots)
        budget.check_enough_for([*self.listed, simplest(rungs[0].n_training)][0], rungs[0])

        def tuner_of(rung: Rung, depths: Sequence[int]) -> Tuner:
            own = job.at(job.folder(f"rung-{rung.n_training}"))
            folder = shared if rung.numbers is None else own.workspace
            fits = FoldFits(own, rung.views(own, views), base, rung, folder)
            return Tuner(fits, self.scorer, split.clusters, budget, depths)

        if self.listed:
            depth = max(int(np.max(c.get("n_neighbors", base.n_neighbors))) for c in self.listed)
            tuner = tuner_of(rungs[0], [depth])
            finalists = [tuner.best_of(self.listed)]
            self.results = [
                (r, tuner.n_training) for r in map(tuner.result, self.listed) if r.agreement
            ]
            return tuner, finalists
        halving, spans = Halving(scale, job.report), [0, *[_EARLY_SHARE] * len(rungs[1:]), 0.95]
        for at, rung in enumerate(rungs):
            earlier = [*halving.leaders.values()]
            if at and not budget.affords_rung(rung, earlier[0]):
                break
            halving.report = partial(_report, job, spans[at], spans[at + 1])
            depths = _DEPTHS if len(rungs) == 1 or not rung.is_last else ()
            latest = tuner_of(rung, depths)
            found = halving.run(latest, rung.n_training / rungs[0].n_training)
            ranked = sorted(latest.results, key=lambda r: (_simplicity(r), -r.score.value))
            self.results += [(each, rung.n_training) for each in ranked]
            if at and budget.refused and _lacks_a_contender(latest, found, earlier):
                break
            tuner, finalists = latest, found
            if not finalists:
                break
        return tuner, finalists

    def _decide(self, tuner: Tuner, finalists: Sequence[Candidate]) -> Result:
        """Take the simplest within one standard error of the best (Breiman et al., 1984)."""
        results = sorted((r for r in map(tuner.result, finalists) if r.agreement), key=_simplicity)
        if not results:
            raise tuner.refusal or InputError(
                "None of the settings can be fitted. Ask for fewer components, or widen the grid."
            )
        if not np.isfinite([each.score.value for each in results]).any():
            raise InputError("scoring gave no candidate a finite score. Check the function.")
        results = [r for r in results if tuner.budget.affords_fitting(r.candidate)] or results[:1]
        top = max((each.score for each in results), key=lambda score: score.value)
        tied = [each for each in results if not top.beats(each.score, errors=1)]
        if not self.by_correlation or self.listed:
            return tied[0]
        # Curves of one factor add to the total, and nothing to what tells rows apart.
        others = [r for r in tuner.results if r.folds and not top.beats(r.score, errors=1)]
        tied += [each for each in others if tuner.budget.affords_fitting(each.candidate)]
        found = [*map(_retrieval, tied)]
        best = max(found, key=lambda score: score.value)
        return next(
            r for r, s in zip(tied, found, strict=True) if not best.beats(s, _RETRIEVES_BETTER)
        )

    def _record(self, tuner: Tuner, winner: Result, split: Split) -> Tuned:
        share = len(rows_of(winner.folds)) / min(split.n_rows, SCORED_ROWS)
        totals = [cast(Agreement, each.agreement) for each in tuner.results]
        bias = SelectionBias.of(
            np.array([a.total for a in totals]), np.array([a.errors for a in totals]), min(1, share)
        )
        own = [each.score for each in tuner.results if np.isfinite(each.score.value)]
        optimism = (
            SelectionBias.of(
                np.array([s.value for s in own]), np.array([s.errors for s in own]), 1
            ).optimism
            if own
            else 0
        )
        lowest = min((each.value for each in own), default=-np.inf)
        self.best, self.best_score = winner.candidate, max(winner.score.value - optimism, lowest)
        if not self.listed:
            growth = split.n_rows / tuner.n_training if tuner.rung.numbers is not None else 1
            self.best = for_more_rows(
                tuner,
                self.best,
                growth,
                round(usual_rank(split.n_rows) * min(1, self.effort) ** 0.5),
            )
        info = {"tuning": self._described(tuner, winner) | {"split": split.kind}}
        if not winner.reserved:
            return Tuned(info, bias)
        fit = tuner.fits.of_fold(winner.candidate, 0)
        linear = tuner.reserved_of(linear_embeddings(fit))
        return Tuned(info, cross=CrossFit([[winner.reserved]], [linear], fit.n_rows))

    def _described(self, tuner: Tuner, winner: Result) -> dict[str, Any]:
        name, best = family_of(winner.candidate), winner.candidate
        ranked = sorted(tuner.results, key=lambda result: result.score.value)
        families = {family_of(each.candidate): each.score.value for each in ranked}
        others = [score for other, score in families.items() if other != name]
        families[name] = winner.score.value
        smooth = "a network" if best.get("blend_hidden") else "a linear map"
        tried = {(family_of(each.candidate), n_rows) for each, n_rows in self.results}
        untried = [
            f"{'more settings of ' * ((family, n_rows) in tried)}{family}, on {n_rows:,} rows"
            for family, n_rows in dict.fromkeys((family_of(c), n) for c, n in tuner.budget.refused)
        ]
        return {
            "winner": name + (f", blended with {smooth}" if 0 < best.get("blend", 0) < 1 else ""),
            "margin": winner.score.value - max(others) if others else None,
            "families": dict(sorted(families.items(), key=lambda family: -family[1])),
            "untried": untried,
            "results": [
                {"params": settings.to_json(each.candidate), "score": each.score.value, "n_rows": n}
                for each, n in self.results
            ],
            "stages": tuner.fits.job.stages,
        }


def _lacks_a_contender(
    tuner: Tuner, found: Sequence[Candidate], earlier: Sequence[Candidate]
) -> bool:
    """Whether a rung left out the best of the one before, and its own best had lost to that."""
    leader, *beaten = map(family_of, earlier)
    if leader in map(family_of, found):
        return False
    return not found or family_of(max(found, key=tuner.value)) in beaten


def _simplicity(result: Result) -> int:
    return NAMES.index(family_of(result.candidate))


def _retrieval(result: Result) -> Score:
    return retrieval(result.folds, cast(Agreement, result.agreement))


def _retrieval_doubt(tuner: Tuner, winner: Result) -> str | None:
    linear = [r for r in tuner.results if r.folds and family_of(r.candidate) == LINEAR]
    if not linear or family_of(winner.candidate) == LINEAR:
        return None
    ours, theirs = _retrieval(winner), max(map(_retrieval, linear), key=lambda score: score.value)
    if not theirs.beats(ours, by=_RETRIEVES_BETTER):
        return None
    return (
        f"This model was chosen by total correlation, and linear CCA finds a row's partner more "
        f"often: a mean reciprocal rank of {theirs.value:.2f} against {ours.value:.2f}. For match "
        "and pair_scores, tune with scoring='retrieval' (--scoring retrieval)."
    )


def _report(job: Job, start: float, stop: float, share: float) -> None:
    job.report(start + share * (stop - start))

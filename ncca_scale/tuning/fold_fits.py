"""A rung's rows as each candidate reduces them, cut into folds. Each is made only once."""

import copy
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ncca_scale import settings
from ncca_scale.errors import PlanError
from ncca_scale.fitting.description import Fit, FitSpec, Views
from ncca_scale.fitting.reducing import narrowed, problem_of, reduced
from ncca_scale.folds.split import SCORED_ROWS
from ncca_scale.linalg.panel import name_for
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.tuning.candidates import Candidate
from ncca_scale.tuning.rungs import Rung
from ncca_scale.validation.cross_fitting import refitted, split_off
from ncca_scale.views.selection import Keep

T = TypeVar("T")

_ONE_BLOCK_ROWS = 40_000


class FoldFits:
    """Candidates are changes to the estimator ``base``. Several threads may ask at once.

    Reduced rows go under ``shared``, where the final fit finds them if they are all the rows.
    """

    def __init__(self, job: Job, views: Views, base: Any, rung: Rung, shared: str) -> None:
        self.job, self.views, self.base, self.rung, self._shared = job, views, base, rung, shared
        self._made, self._locks = dict[Any, Any](), dict[Any, threading.Lock]()

    def once(self, key: Any, make: Callable[[], T]) -> T:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]  # type: ignore[no-any-return]

    def key(self, candidate: Candidate, names: Sequence[str]) -> str:
        """Return what candidates share if they agree in these settings."""
        values = {name: candidate.get(name, getattr(self.base, name)) for name in names}
        is_variates = candidate.get("space") in ("kernel", "linear")
        if "space_dims" in names and is_variates and not candidate.get("space_hidden"):
            values["space_dims"] = values["space_dims"] or 2 * self.base.n_components
        return repr(settings.to_json(values))

    def describe(self, candidate: Candidate) -> FitSpec:
        def made() -> FitSpec:
            vars(estimator := copy.copy(self.base)).update(candidate)
            return estimator._describe()  # type: ignore[no-any-return]

        return self.once(repr(candidate), made)

    def plan(self, spec: FitSpec, views: Views | None = None) -> Plan:
        problem, resources = problem_of(spec, views or self.views), self.job.resources
        if problem.n_rows <= _ONE_BLOCK_ROWS and not spec.block_rows:
            with suppress(PlanError):  # The trials, not their blocks, keep the workers busy.
                return make_plan(problem, resources, problem.n_rows)
        return make_plan(problem, resources, spec.block_rows)

    def of_fold(self, candidate: Candidate, fold: int) -> Fit:
        """Return a fold's training rows. The fit's unpaired rows are those to embed."""
        plan = self.plan(self.describe(candidate))
        fit = self._reduced(candidate, plan, fold)
        problem = replace(plan.problem, n_rows=fit.n_rows)
        return replace(fit, plan=replace(plan, problem=problem, block_rows=fit.plan.block_rows))

    def _of_all(self, spec: FitSpec, plan: Plan) -> Fit:
        job = self.job.at(f"{self._shared}/rows-{plan.block_rows}")

        def made() -> Fit:
            with self._locks.setdefault("reduce", threading.Lock()):  # Views share folders.
                return reduced(job, plan, spec, self.views, {})

        return self.once(name_for(spec.reductions, spec.normalize, plan.block_rows), made)

    def _reduced(self, candidate: Candidate, plan: Plan, fold: int) -> Fit:
        """Fewer dimensions than usual are the leading ones of those."""
        spec = self.describe(candidate)
        key = name_for(spec.reductions, spec.normalize, spec.wide, plan.block_rows, fold)
        dims = [each.dims for each in spec.reductions]
        has_confounds = any(view.confounds for view in self.views.values())
        if max(dims) < settings.AUTO_DIMS and not (spec.wide or has_confounds):
            usual = self._reduced(candidate | {"pca": "auto"}, plan, fold)
            return self.once(key, partial(narrowed, usual, dims))
        return self.once(key, partial(self._split, spec, plan, fold))

    def _split(self, spec: FitSpec, plan: Plan, fold: int) -> Fit:
        job, name = self.job.at(self.job.folder(f"rows-{plan.block_rows}")), f"fold-{fold}"
        rung = replace(self.rung, numbers=None)
        keeps = partial(rung.trained_on, fold), partial(rung.embedded, fold)
        if spec.wide or self.rung.n_training <= SCORED_ROWS:  # A wide reduction sees the pairing.
            with self._locks.setdefault(name, threading.Lock()):  # Reductions share their views.
                return refitted(job.at(job.folder(name)), spec, self.views, *keeps)
        fit = self._of_all(spec, plan)
        fit = fit.at(job.folder(name_for(fit)))
        return job.iterate(plan.n_blocks, partial(_split_off, fit, name, keeps)).on(job)


def _split_off(fit: Fit, name: str, keeps: Sequence[Keep], job: Job) -> Fit:
    return split_off(fit.on(job), name, *keeps)

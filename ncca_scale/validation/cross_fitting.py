"""The same fit without each fold, and what it makes of that fold's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from ncca_scale.errors import InputError, PlanError
from ncca_scale.fitting.description import Fit, FitSpec, Learned, Views
from ncca_scale.fitting.reducing import problem_of, reduced, resampled
from ncca_scale.fitting.spaces import linear_variates
from ncca_scale.folds.split import FOLDS, REPEATS, SCORED_ROWS, Fold, Split
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.methods.inference import Repeats, Scored, effective_count
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import make_plan
from ncca_scale.stages.base import Stage, through
from ncca_scale.stages.smoother import Smoother, Smoothing
from ncca_scale.storage.blocks import Arrays, find_block, write_block
from ncca_scale.views import View, imputed_from, subset
from ncca_scale.views.selection import Keep

FEWEST_CLUSTERS = 8
_REPEATED_ROWS = 500
_FEWEST_ROWS = 3  # In a fold.
_WHOLE_ROWS = 150_000  # Above this, a second fit takes an eighth of the rows.
_LEAST_ROWS = 50_000
_MASKED_SHARE = 0.1


@dataclass(frozen=True)
class CrossFit:
    """``linear`` is a ridge CCA's, on the first repeat. A fold's model saw ``trained_on`` rows."""

    repeats: Repeats
    linear: Sequence[Scored]
    trained_on: int

    @property
    def is_pooled(self) -> bool:
        return len(self.repeats[0]) > 1


def folds_of(split: Split) -> list[list[Fold]]:
    """Return each repeat's folds. Large data gets one, unless that holds too few clusters."""
    if split.n_rows <= SCORED_ROWS:
        repeats = range(REPEATS if split.n_rows <= _REPEATED_ROWS else 1)
        return [split.partition(SCORED_ROWS, repeat) for repeat in repeats]
    lone, every = split.lone_fold(SCORED_ROWS), split.partition(SCORED_ROWS // FOLDS)

    def clusters(folds: Sequence[Fold]) -> float:
        return effective_count(split.clusters(np.concatenate([f.scored_rows() for f in folds])))

    if (count := clusters([lone])) >= FEWEST_CLUSTERS or count > 0.9 * clusters(every):
        return [[lone]]
    return [every] if clusters(every) >= FEWEST_CLUSTERS or split.n_rows < _LEAST_ROWS else [[lone]]


def masked_for_check(fit: Fit, folds: Sequence[Sequence[Fold]]) -> Fit:
    """Tell a large fit which pairs will be held out, if they are few."""
    [fold, *others] = folds[0]
    is_few = fit.plan.is_large and not others and fold.share <= _MASKED_SHARE
    return replace(fit, held_out=fold.left_out) if is_few else fit


def cross_fit(
    fit: Fit, spec: FitSpec, views: Views, learned: Learned, folds: Sequence[Sequence[Fold]]
) -> CrossFit:
    """Raise an `InputError` if a fold leaves too few rows to learn from, or to score."""
    fit, scored = replace(fit, unpaired={}), [[f.scored_rows() for f in own] for own in folds]
    if min(len(rows) for own in scored for rows in own) == 0:
        raise InputError("Give more groups, or more even ones.")
    if fit.n_rows < FOLDS * _FEWEST_ROWS:
        raise InputError(f"It takes at least {FOLDS * _FEWEST_ROWS} pairs.")
    trials = [
        partial(_trial, fit, spec, views, learned.without, fold, f"fold-{repeat}-{at}", not repeat)
        for repeat, own in enumerate(folds)
        for at, fold in enumerate(own)
    ]
    if fit.n_rows > SCORED_ROWS and (fit.plan.n_blocks > 1 or learned.without):
        found = iter([trial(fit.job) for trial in trials])
    else:
        found = iter(fit.job.each_as_task(trials))
    outcomes = [[(rows, next(found)) for rows in own] for own in scored]
    repeats = [[Scored(r, [*o["embeddings"]]) for r, o in own] for own in outcomes]
    width = min(outcome["linear"].shape[2] for _, outcome in outcomes[0])
    linear = [Scored(rows, [*each["linear"][:, :, :width]]) for rows, each in outcomes[0]]
    return CrossFit(repeats, linear, round(np.mean([o["n_rows"] for _, o in outcomes[0]])))


def refitted(job: Job, spec: FitSpec, views: Views, training: Keep, scored: Keep) -> Fit:
    """Return a fit that has seen only the ``training`` rows, from their gaps and scales on.

    The ``scored`` rows are its unpaired ones.
    """
    parts = [imputed_from(view, training, scored) for view in views.values()]
    own, others = (dict(zip(views, each, strict=True)) for each in zip(*parts, strict=True))
    problem = problem_of(spec, own)
    size = problem.n_rows if problem.n_rows <= SCORED_ROWS else spec.block_rows
    try:
        plan = make_plan(problem, job.resources, size)
    except PlanError:
        plan = make_plan(problem, job.resources)
    return reduced(job, plan, spec, own, others)


def split_off(fit: Fit, name: str, training: Keep, scored: Keep) -> Fit:
    """Like `refitted`, for many rows: the gaps, scales and principal axes stay as they are."""
    return resampled(fit, name, partial(_some, training), partial(_some, scored))


def held_out_embeddings(fit: Fit, spec: FitSpec, known: Learned | None = None) -> list[np.ndarray]:
    """Learn from a fold's paired rows, unless that is ``known``, and embed its unpaired ones."""
    if fit.n_rows <= fit.n_components:
        raise InputError("A fold leaves too few of them for so many components.")
    stages = (known or spec.method.for_scoring().learn(replace(fit, unpaired={}))).stages
    views = enumerate(fit.unpaired.items())
    tasks = [partial(_embedded, stages[v], spec.settings, at, rows) for at, (v, rows) in views]
    return fit.job.map(call, tasks)


def linear_embeddings(fit: Fit) -> list[np.ndarray]:
    """Like `held_out_embeddings`, by a ridge CCA of the same reduced rows."""
    maps = zip(linear_variates(fit), fit.unpaired.values(), strict=True)
    return [linear(whole(rows)) for linear, rows in maps]


def _embedded(stages: Sequence[Stage], settings: Mapping[str, Any], at: int, rows: Panel) -> Any:
    """Embed the reduced rows of view number ``at``, as a stored model would."""
    *before, last = stages
    if isinstance(last, Smoother):
        last = replace(last.with_arrays(), smoothing=Smoothing.of(settings, at))
    return through([*before, last], whole(rows))


def whole(rows: Panel) -> np.ndarray:
    return rows.read(0, rows.partition.n_rows)


def _trial(
    fit: Fit,
    spec: FitSpec,
    views: Views,
    without: Learned | None,
    fold: Fold,
    name: str,
    with_linear: bool,
    job: Job,
) -> Arrays:
    """A resumed job finds the result."""
    if block := find_block(url := f"{fit.folder}/{name}.scored"):
        return block.read_all()
    most = fit.n_rows if fit.n_rows <= _WHOLE_ROWS else max(_LEAST_ROWS, fit.n_rows // 8)
    training = partial(_thinned, fold.kept, (_LEAST_ROWS if without else most) / fit.n_rows)
    trial = job.at(fit.folder).trial(name)
    if fit.n_rows <= SCORED_ROWS:
        rest = refitted(trial, spec, views, training, fold.scored)
    else:
        rest = split_off(fit.on(trial), name, training, fold.scored)
    n_rows = round((1 - fold.share) * fit.n_rows) if without else rest.n_rows
    found = {"embeddings": held_out_embeddings(rest, spec, without), "n_rows": n_rows}
    found |= {"linear": linear_embeddings(rest)} if with_linear else {}
    write_block(url, arrays := {key: np.array(value) for key, value in found.items()})
    trial.clear()
    return arrays


def _some(keep: Keep, _position: int, view: View) -> View:
    return subset(view, keep)


def _thinned(keep: Keep, share: float, rows: np.ndarray) -> np.ndarray:
    return np.asarray(keep(rows) & (row_hashes(rows, 2**31) < share))

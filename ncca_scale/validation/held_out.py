"""A fit's check of itself: learn again without some pairs, and correlate those."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Fit, FitSpec, Learned, Method
from ncca_scale.fitting.reducing import resampled
from ncca_scale.fitting.spaces import linear_variates
from ncca_scale.folds import Fold, Split
from ncca_scale.linalg.panel import Panel
from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.methods.agreement import agreement, independent_rows
from ncca_scale.runtime.job import Job, stage
from ncca_scale.runtime.progress import logger
from ncca_scale.stages.base import Stage, through
from ncca_scale.stages.smoother import Smoother, Smoothing
from ncca_scale.views import View, subset
from ncca_scale.views.selection import Keep

SCORED_ROWS = 3000
FEWEST_PAIRS = 60
_WHOLE_ROWS = 150_000  # Above this, a second fit takes an eighth of the rows.
_LEAST_ROWS = 50_000
_MASKED_SHARE = 0.1
_DEVIATIONS = 3
_CLEARLY = 0.03


def masked_for_check(fit: Fit, split: Split) -> Fit:
    """Tell a large fit which pairs `check_fit` will hold out, if they are few."""
    folds = _folds(split)
    is_few = fit.plan.is_large and folds and folds[0].share <= _MASKED_SHARE
    return replace(fit, held_out=folds[0].held) if is_few else fit


def _folds(split: Split) -> list[Fold]:
    return split.folds([split.share_for(SCORED_ROWS)], SCORED_ROWS)


@stage("self-check")
def check_fit(fit: Fit, spec: FitSpec, learned: Learned, split: Split) -> dict[str, Any]:
    """Return the fit's ``held_out`` record, or nothing if too few pairs can be spared."""
    if not (folds := _folds(split)):
        return {}
    [fold], paired = folds, replace(fit, unpaired={})
    check = partial(
        _check, paired, spec.method.for_scoring(), learned.without, spec.settings, fold, split.kind
    )
    try:
        return dict(fit.job.once("held-out", lambda: fit.job.iterate(fit.plan.n_blocks, check)))
    except InputError as error:
        logger.info("self-check: skipped, since the remaining pairs cannot be fitted. %s", error)
        return {}


def split_off(fit: Fit, name: str, training: Keep, scored: Keep) -> Fit:
    """Return the fit of the ``training`` rows, with the ``scored`` ones as its unpaired rows."""
    return resampled(fit, name, partial(_some, training), partial(_some, scored))


def record(
    embeddings: Sequence[np.ndarray], linear: Sequence[np.ndarray], trained_on: int, kind: str
) -> dict[str, Any]:
    """Return what a model stores as ``held_out``, given the scored rows in their order."""
    ours, theirs = agreement(embeddings), agreement(linear)
    lead, error = theirs.lead_over(
        agreement([each[:, : linear[0].shape[1]] for each in embeddings])
    )
    return {
        "correlations": ours.correlations.tolist(),
        "linear": theirs.correlations.tolist(),
        "total": ours.total,
        "linear_total": theirs.total,
        "linear_is_better": bool(lead > max(_DEVIATIONS * error, _CLEARLY * theirs.total)),
        "chance": min(1.0, _DEVIATIONS / np.sqrt(independent_rows(*embeddings[:2]))),
        "n_rows": len(embeddings[0]),
        "trained_on": trained_on,
        "split": kind,
    }


def warn_of(job: Job, held: Mapping[str, Any], tuned: bool) -> None:
    ours, chance = np.array(held["correlations"]), held["chance"]
    if held["linear_is_better"] and not tuned:
        job.warn(
            f"Linear CCA does clearly better on held-out pairs: a total correlation of "
            f"{held['linear_total']:.2f} against {held['total']:.2f}. Use NCCACV (ncca-scale "
            "tune), which chooses the settings and may return the linear map itself."
        )
    if len(weak := np.flatnonzero(ours < chance) + 1):
        which = (
            "Every component is"
            if len(weak) == len(ours)
            else f"Components {weak.tolist()} (counting from 1) are"
        )
        remedy = "Check that the rows are paired" if len(weak) == len(ours) else "Ask for fewer"
        job.warn(
            f"{which} at chance on {held['n_rows']:,} held-out pairs: correlations under "
            f"{chance:.2f}. {remedy}{'' if tuned else ', or try NCCACV'}."
        )


def whole(rows: Panel) -> np.ndarray:
    return rows.read(0, rows.partition.n_rows)


def _check(
    fit: Fit,
    method: Method,
    without: Learned | None,
    settings: Mapping[str, Any],
    fold: Fold,
    kind: str,
) -> dict[str, Any]:
    most = fit.n_rows if fit.n_rows <= _WHOLE_ROWS else max(_LEAST_ROWS, fit.n_rows // 8)
    share = (_LEAST_ROWS if without else most) / fit.n_rows
    with fit.job.trial("check") as job:
        rest = split_off(fit, "check", partial(_thinned, fold.kept, share), fold.scored)
        held, rest = rest.unpaired, replace(rest, unpaired={})
        if rest.n_rows <= fit.n_components or min(v.partition.n_rows for v in held.values()) < 8:
            raise InputError("They are too few.")
        maps = zip(linear_variates(rest), held.values(), strict=True)
        linear = [map_(whole(rows)) for map_, rows in maps]
        stages = (without or method.learn(rest)).stages
        tasks = [(stages[v], settings, at, rows) for at, (v, rows) in enumerate(held.items())]
        embeddings = job.map(_embed, tasks)
    trained_on = round((1 - fold.share) * fit.n_rows) if without else rest.n_rows
    return record(embeddings, linear, trained_on, kind)


def _embed(task: tuple[Sequence[Stage], Mapping[str, Any], int, Panel]) -> np.ndarray:
    (*stages, last), settings, position, rows = task
    if isinstance(last, Smoother):
        last = replace(last.with_arrays(), smoothing=Smoothing.of(settings, position))
    return through([*stages, last], whole(rows))


def _some(keep: Keep, _position: int, view: View) -> View:
    return subset(view, keep)


def _thinned(keep: Keep, share: float, rows: np.ndarray) -> np.ndarray:
    return np.asarray(keep(rows) & (row_hashes(rows, 2**31) < share))

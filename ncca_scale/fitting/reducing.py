"""From opened views to a `Fit`: the problem for the memory plan, normalising, and reducing."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from ncca_scale.errors import InputError, PlanError
from ncca_scale.fitting.confounding import components_without
from ncca_scale.fitting.description import Description, Fit
from ncca_scale.fitting.wide import reduce_together, wide_shapes
from ncca_scale.linalg.panel import Panel, name_for, read_range, store
from ncca_scale.model.arrays import RECENT_BYTES
from ncca_scale.reduce.moments import moments
from ncca_scale.reduce.normalize import Normalizer, fit_normalizer
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS, Reduced, reduce_view
from ncca_scale.reduce.reducer import project
from ncca_scale.runtime.job import Job, current_job
from ncca_scale.runtime.plan import BATCH_BYTES, MIN_BLOCK_ROWS, Plan, Problem, make_plan
from ncca_scale.runtime.resources import Resources
from ncca_scale.storage.partition import Partition
from ncca_scale.views import View

Views = Mapping[str, View]
Change = Callable[[int, View], View]
"""Given a view's position and the view, returns some of its rows."""

SCORING_BYTES = RECENT_BYTES + 6 * BATCH_BYTES
"""What embedding the held-out rows holds."""
_WHOLE_DIMENSIONS = 4096


def settled(wanted: Description, views: Views, resources: Resources) -> Description:
    """Decide on a `Wide` reduction that is for views too wide to be kept whole."""
    if wanted.wide is None or not wanted.wide.if_needed:
        return wanted
    whole = replace(wanted, wide=None)
    kept = [
        min(view.n_rows, view.n_columns)
        for view, how in zip(views.values(), wanted.reductions, strict=True)
        if how.dims >= view.n_columns > COVARIANCE_COLUMNS
    ]
    if not kept:
        return whole
    with suppress(PlanError):
        if max(kept) <= _WHOLE_DIMENSIONS and make_plan(problem_of(whole, views), resources):
            return whole
    return wanted


def problem_of(wanted: Description, views: Views) -> Problem:
    n_rows = next(iter(views.values())).n_rows
    if wanted.n_components >= n_rows:
        raise InputError(
            f"Too many components: n_components is {wanted.n_components}, but {n_rows} "
            f"sample(s) allow at most {n_rows - 1}. Ask for fewer, or give more pairs."
        )
    if n_rows >= 2**31:
        raise InputError(f"There are {n_rows:,} pairs; the limit is {2**31 - 1:,}. Fit a sample.")
    read = [Normalizer(kind).view(view) for view, kind in _with_kinds(wanted, views)]
    if wanted.wide:
        shapes = wide_shapes(read, wanted.wide)
    else:
        shapes = [how.shape_of(view) for how, view in zip(wanted.reductions, read, strict=True)]
    problem = wanted.method.needs(Problem(n_rows, tuple(shapes), wanted.n_components))
    if wanted.check is None:
        return problem
    return replace(problem, extra=(*problem.extra, ("self-check", SCORING_BYTES)))


def reduced(job: Job, plan: Plan, wanted: Description, views: Views, unpaired: Views) -> Fit:
    """Folders are named after the settings, so that fits of the same views share the work."""
    with job.stage("reduce"):
        normalizers = {
            name: fit_normalizer(job, f"reduce/{at}-idf", *each)
            for at, (name, each) in enumerate(zip(views, _with_kinds(wanted, views), strict=True))
        }
        read = {name: normalizers[name].view(view) for name, view in views.items()}
        keys = [
            name_for(how, kind)
            for how, (_, kind) in zip(wanted.reductions, _with_kinds(wanted, views), strict=True)
        ]
        folder = job.folder(f"fit-{name_for(*keys, wanted.wide)}")
        odds = next(iter(views.values())).odds
        fit = Fit(folder, plan, wanted.seed, {}, normalizers=normalizers, odds=odds)

        def one(at: int) -> Reduced:
            view, how = [*read.values()][at], wanted.reductions[at]
            return reduce_view(job, f"reduce/{at}-{keys[at]}", view, how, plan.partition, fit.seed)

        if wanted.wide:
            each, wide = reduce_together(
                fit.job, plan, read, wanted.reductions, wanted.wide, fit.seed
            )
            fit = replace(fit, views=each, wide=wide)
        else:
            each = dict(zip(views, job.overlap(one, range(len(views))), strict=True))
            design = next(iter(views.values())).confounds
            fit = replace(fit, views=components_without(fit.job, each, design) if design else each)
        return _with_others(fit, {name: normalizers[name].view(v) for name, v in unpaired.items()})


def resampled(fit: Fit, name: str, training: Change, others: Change | None = None) -> Fit:
    """Return a fit of some of the rows, with ``others`` as its unpaired ones.

    PCA never sees the pairing, so its axes are kept. A `Wide` reduction does, and is made again.
    """
    job = current_job(f"{fit.folder}/{name}")
    sources = fit.wide.views if fit.wide else {v: as_view(r.rows) for v, r in fit.views.items()}
    views = {view: training(at, rows) for at, (view, rows) in enumerate(sources.items())}
    apart = {view: others(at, rows) for at, (view, rows) in enumerate(sources.items()) if others}
    n_rows, old = next(iter(views.values())).n_rows, fit.plan
    block_rows = min(n_rows, old.block_rows, max(MIN_BLOCK_ROWS, ceil(n_rows / old.n_blocks)))
    plan = replace(old, problem=replace(old.problem, n_rows=n_rows), block_rows=block_rows)
    odds = fit.odds and training(0, fit.odds)
    new = replace(fit, folder=job.workspace, plan=plan, unpaired={}, odds=odds)
    if fit.wide:
        each, wide = reduce_together(
            job, plan, views, fit.wide.reductions, fit.wide.settings, fit.seed
        )
        return _with_others(replace(new, views=each, wide=wide), apart)

    def copied(at: int) -> tuple[Reduced, Panel | None]:
        view = [*views][at]
        rows = _copy(job.folder(f"{at}"), views[view], plan.partition)
        more = (
            _copy(job.folder(f"{at}-others"), apart[view], _blocks(plan, apart[view]))
            if apart
            else None
        )
        return replace(fit.views[view], rows=rows), more

    made = dict(zip(views, job.overlap(copied, range(len(views))), strict=True))
    unpaired = {view: more for view, (_, more) in made.items() if more}
    return replace(new, views={view: own for view, (own, _) in made.items()}, unpaired=unpaired)


def narrowed(fit: Fit, dims: Sequence[int]) -> Fit:
    """Return a fit of each view's leading dimensions, for scoring only: it has the old maps."""
    views, unpaired = {}, {}
    for (name, view), count in zip(fit.views.items(), dims, strict=True):
        leading = np.eye(view.dims)[:, :count] / np.sqrt(moments(view.rows).variance[:count].sum())
        views[name] = replace(view, rows=(view.rows @ leading).stored(), dims=leading.shape[1])
        unpaired[name] = (fit.unpaired[name] @ leading).stored()
    return replace(
        fit, folder=f"{fit.folder}/first-{name_for(*dims)}", views=views, unpaired=unpaired
    )


def _with_kinds(wanted: Description, views: Views) -> Sequence[tuple[View, str | None]]:
    return list(zip(views.values(), wanted.normalize or [None] * len(views), strict=True))


def _with_others(fit: Fit, others: Views) -> Fit:
    unpaired = {
        name: project(
            fit.job, f"unpaired/{at}", view, fit.views[name].reducer_url, _blocks(fit.plan, view)
        )
        for at, (name, view) in enumerate(others.items())
    }
    return replace(fit, unpaired=unpaired)


def _blocks(plan: Plan, view: View) -> Partition:
    return Partition.of_size(view.n_rows, max(plan.block_rows, MIN_BLOCK_ROWS))


def as_view(rows: Panel) -> View:
    shape, size = (rows.partition.n_rows, *rows.layout[1]), rows.partition.size(0)
    return View.of("reduced rows", shape, np.float32, partial(read_range, rows), chunk_rows=size)


def _copy(folder: str, view: View, partition: Partition) -> Panel:
    return store(folder, partial(_read_block, view, partition), partition)


def _read_block(view: View, partition: Partition, index: int) -> np.ndarray:
    return np.asarray(view.read(*partition.span(index)))

"""From opened views to a `Fit`: the problem for the memory plan, normalising, and reducing."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from ncca_scale.errors import InputError, PlanError
from ncca_scale.fitting.confounding import components_without
from ncca_scale.fitting.description import Fit, FitSpec, Views
from ncca_scale.fitting.wide import reduce_together, wide_shapes
from ncca_scale.linalg.panel import Panel, Tall, name_for, read_range, store
from ncca_scale.model.arrays import RECENT_BYTES
from ncca_scale.partition import Partition
from ncca_scale.reduce.moments import moments
from ncca_scale.reduce.normalize import fit_normalizer, normalized_view
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS, reduce_view
from ncca_scale.reduce.projecting import Reduced, project
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import BATCH_BYTES, MIN_BLOCK_ROWS, Plan, make_plan
from ncca_scale.runtime.problem import Problem
from ncca_scale.runtime.resources import Resources
from ncca_scale.stages.normalize import Normalizer
from ncca_scale.views import View

Change = Callable[[int, View], View]
"""Given a view's position and the view, returns some of its rows."""

SCORING_BYTES = RECENT_BYTES + 6 * BATCH_BYTES
"""What embedding the held-out rows holds."""
_WHOLE_DIMENSIONS = 4096


def resolved(spec: FitSpec, views: Views, resources: Resources) -> FitSpec:
    """Decide on a `Wide` reduction that is for views too wide to be kept whole."""
    if spec.wide is None or not spec.wide.if_needed:
        return spec
    whole = replace(spec, wide=None)
    kept = [
        min(view.n_rows, view.n_columns)
        for view, how in zip(views.values(), spec.reductions, strict=True)
        if how.dims >= view.n_columns > COVARIANCE_COLUMNS
    ]
    if not kept:
        return whole
    with suppress(PlanError):
        if max(kept) <= _WHOLE_DIMENSIONS and make_plan(problem_of(whole, views), resources):
            return whole
    return spec


def problem_of(spec: FitSpec, views: Views) -> Problem:
    n_rows = next(iter(views.values())).n_rows
    if spec.n_components >= n_rows:
        raise InputError(
            f"Too many components: n_components is {spec.n_components}, but {n_rows} "
            f"sample(s) allow at most {n_rows - 1}. Ask for fewer, or give more pairs."
        )
    if n_rows >= 2**31:
        raise InputError(f"There are {n_rows:,} pairs; the limit is {2**31 - 1:,}. Fit a sample.")
    read = [normalized_view(Normalizer(kind), view) for view, kind in _with_kinds(spec, views)]
    if spec.wide:
        shapes = wide_shapes(read, spec.wide)
    else:
        shapes = [how.shape_of(view) for how, view in zip(spec.reductions, read, strict=True)]
    problem = spec.method.needs(Problem(n_rows, tuple(shapes), spec.n_components))
    if not spec.check:
        return problem
    return replace(problem, extra=(*problem.extra, ("self-check", SCORING_BYTES)))


def reduced(job: Job, plan: Plan, spec: FitSpec, views: Views, unpaired: Views) -> Fit:
    """Folders are named after the settings, so that fits of the same views share the work."""
    with job.stage("reduce"):
        normalizers = {
            name: fit_normalizer(job, f"reduce/{at}-idf", *each)
            for at, (name, each) in enumerate(zip(views, _with_kinds(spec, views), strict=True))
        }
        read = {name: normalized_view(normalizers[name], view) for name, view in views.items()}
        keys = [
            name_for(how, kind)
            for how, (_, kind) in zip(spec.reductions, _with_kinds(spec, views), strict=True)
        ]
        folder = job.folder(f"fit-{name_for(*keys, spec.wide)}")
        sampling_weights = next(iter(views.values())).sampling_weights
        fit = Fit(
            job.at(folder),
            plan,
            spec.seed,
            {},
            normalizers=normalizers,
            sampling_weights=sampling_weights,
        )

        def one(at: int) -> Reduced:
            view, how = [*read.values()][at], spec.reductions[at]
            return reduce_view(job, f"reduce/{at}-{keys[at]}", view, how, plan.partition, fit.seed)

        if spec.wide:
            each, wide = reduce_together(fit.job, plan, read, spec.reductions, spec.wide, fit.seed)
            fit = replace(fit, views=each, wide=wide)
        else:
            each = dict(zip(views, job.concurrently(one, range(len(views))), strict=True))
            fit = _without_confounds(replace(fit, views=each), views, {})
        others = {name: normalized_view(normalizers[name], v) for name, v in unpaired.items()}
        return _with_others(fit, others)


def resampled(fit: Fit, name: str, training: Change, others: Change | None = None) -> Fit:
    """Return a fit of some of the rows, with ``others`` as its unpaired ones.

    PCA never sees the pairing, so its axes are kept. A `Wide` reduction does, and is made again.
    So is the removal of confounds: residuals of one regression would tie held-out rows to the rest.
    """
    job, sources = fit.job.at(f"{fit.folder}/{name}"), fold_sources(fit)
    views = {view: training(at, rows) for at, (view, rows) in enumerate(sources.items())}
    apart = {view: others(at, rows) for at, (view, rows) in enumerate(sources.items()) if others}
    n_rows, old = next(iter(views.values())).n_rows, fit.plan
    block_rows = min(n_rows, old.block_rows, max(MIN_BLOCK_ROWS, ceil(n_rows / old.n_blocks)))
    plan = replace(old, problem=replace(old.problem, n_rows=n_rows), block_rows=block_rows)
    weights = fit.sampling_weights and training(0, fit.sampling_weights)
    new = replace(fit, job=job, plan=plan, unpaired={}, sampling_weights=weights)
    if fit.wide:
        each, wide = reduce_together(
            job, plan, views, fit.wide.reductions, fit.wide.settings, fit.seed
        )
        return _with_others(replace(new, views=each, wide=wide), apart)

    def copied(at: int) -> tuple[Reduced, Panel | None]:
        view = [*views][at]
        own = replace(
            (fit.confounded or fit.views)[view],
            rows=_copy(job, job.folder(f"{at}"), views[view], plan.partition),
        )
        if not apart:
            return own, None
        return own, _copy(job, job.folder(f"{at}-others"), apart[view], _blocks(plan, apart[view]))

    made = dict(zip(views, job.concurrently(copied, range(len(views))), strict=True))
    unpaired = {view: more for view, (_, more) in made.items() if more}
    new = replace(new, views={view: own for view, (own, _) in made.items()}, unpaired=unpaired)
    return _without_confounds(new, views, apart)


def fold_sources(fit: Fit) -> Views:
    """Return the rows from which a fold starts."""
    if fit.wide:
        return fit.wide.views
    views = (fit.confounded or fit.views).items()
    return {v: replace(as_view(each.rows), confounds=fit.designs.get(v)) for v, each in views}


def _without_confounds(fit: Fit, training: Views, others: Views) -> Fit:
    """``training`` and ``others`` have the designs of the fit's paired and unpaired rows."""
    designs = {name: view.confounds for name, view in training.items() if view.confounds}
    views, unpaired = dict(fit.views), dict(fit.unpaired)
    for name, design in designs.items():
        views[name], removal = components_without(fit.job, name, fit.views[name], design)
        if name in others and (theirs := others[name].confounds):
            folder = f"{views[name].rows.folder}-others"
            unpaired[name] = removal.applied(fit.job, folder, unpaired[name], theirs)
    confounded = fit.views if designs else {}
    return replace(fit, views=views, unpaired=unpaired, confounded=confounded, designs=designs)


def narrowed(fit: Fit, dims: Sequence[int]) -> Fit:
    """Return a fit of each view's leading dimensions, for scoring only: it has the old maps."""
    views, unpaired = {}, {}
    for (name, view), count in zip(fit.views.items(), dims, strict=True):
        leading = np.eye(view.dims)[:, :count] / np.sqrt(
            moments(fit.job, view.rows).variance[:count].sum()
        )
        views[name] = replace(
            view, rows=(view.rows @ leading).stored(fit.job), dims=leading.shape[1]
        )
        unpaired[name] = (fit.unpaired[name] @ leading).stored(fit.job)
    return replace(fit.at(f"{fit.folder}/first-{name_for(*dims)}"), views=views, unpaired=unpaired)


def _with_kinds(spec: FitSpec, views: Views) -> Sequence[tuple[View, str | None]]:
    return list(zip(views.values(), spec.normalize or [None] * len(views), strict=True))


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


def as_view(rows: Tall) -> View:
    shape, size = (rows.partition.n_rows, *rows.layout[1]), rows.partition.size(0)
    return View.of("reduced rows", shape, np.float32, partial(read_range, rows), chunk_rows=size)


def _copy(job: Job, folder: str, view: View, partition: Partition) -> Panel:
    return store(job, folder, partial(_read_block, view, partition), partition)


def _read_block(view: View, partition: Partition, index: int) -> np.ndarray:
    return np.asarray(view.read(*partition.span(index)))

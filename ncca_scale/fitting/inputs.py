"""From what `fit` was given to opened views, with their groups and their confounds."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.fitting.bends import with_bends
from ncca_scale.fitting.description import Fit, FitArguments, FitSpec, Learned, Method, Views
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.fitting.outliers import warn_of_far_confounds
from ncca_scale.fitting.reducing import as_view
from ncca_scale.linalg.panel import name_for, stored_panel
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.views import (
    Confounds,
    View,
    open_incomplete_training,
    open_new,
    open_training,
    read_columns,
)
from ncca_scale.views.features.confounds import FEW_VALUES
from ncca_scale.views.features.history import with_history
from ncca_scale.views.features.lags import new_windows, training_windows
from ncca_scale.views.features.weights import weighted
from ncca_scale.views.labels import column_names, group_codes

_WEIGHT_ROWS = 2**20


@dataclass(frozen=True)
class Inputs:
    """``views`` are row-aligned. Where some samples lack views, ``samples`` has all the rows."""

    views: Views
    unpaired: Views = field(default_factory=dict)
    samples: Samples | None = None
    groups: np.ndarray | None = None
    confounds: Confounds | None = None
    flat: Collection[str] = ()
    """The views that were given as 1-D arrays, and are predicted as such."""

    @property
    def is_paired(self) -> bool:
        return self.samples is None or self.samples.is_paired

    @property
    def overlap(self) -> int:
        """Pairs that are no farther apart than this may have rows in common, through their lags."""
        offsets = [offset for view in self.views.values() for offset in view.schema.offsets]
        return int(max(offsets) - min(offsets))

    def learn(self, method: Method, fit: Fit) -> Learned:
        return self.samples.learn(method, fit) if self.samples else method.learn(fit)


def open_inputs(job: Job, spec: FitSpec, arguments: FitArguments) -> Inputs:
    """It moves the job to a folder that is named after any groups, confounds and weights."""
    sources, options, samples = arguments.sources, spec.read_options, None
    if arguments.confounds is not None and arguments.unpaired:
        raise InputError("Unpaired rows have no confounds to remove. Give one or the other.")
    aside = [each for each in (arguments.groups, arguments.confounds) if each is not None]
    if arguments.incomplete:
        opened, present = open_incomplete_training(sources, job, options, aside)
        if not present.all():
            samples = Samples.of(job, dict(zip(sources, opened, strict=True)), present)
            opened = [*samples.leading.values()]
    else:
        opened = open_training(sources, job, options, aside)
    views = dict(zip(sources, opened, strict=True))

    def read(columns: Any, what: str, rows: Views) -> dict[str, np.ndarray]:
        own = [sources[name] for name in rows]
        return read_columns(columns, what, own, [*rows.values()], options, job.warn)

    groups = _recordings(opened)
    if arguments.groups is not None:
        groups = group_codes(read(arguments.groups, "groups", views))
    if any(spec.lags) or any(each is not None for each in spec.column_weights):
        views, samples = _in_windows(job, spec, arguments, views, samples, read)
    confounds, columns = None, []
    if arguments.confounds is not None:
        columns = [read(arguments.confounds, "confounds", views)]
        for name, rows in samples.views.items() if samples else ():
            columns.append(read(arguments.confounds, "confounds", {name: rows}))
    column_weights = [v.column_weights for v in views.values() if v.column_weights is not None]
    if aside or column_weights:
        job.workspace = job.folder(f"with-{name_for(groups, columns, *column_weights)}")
    if columns:
        confounds = with_bends(
            job, Confounds.learned(*columns), columns[0], [*views.values()], groups
        )
        warn_of_far_confounds(job, columns[0])
        designs = [confounds.design(each, job) for each in columns]
        views = {name: replace(view, confounds=designs[0]) for name, view in views.items()}
        if samples:
            own = zip(samples.views.items(), designs[1:], strict=True)
            samples = replace(samples, views={v: replace(r, confounds=d) for (v, r), d in own})
            views = dict(samples.leading)
    weights = None if groups is None else _sampling_weights(job, groups)
    views = {name: replace(view, sampling_weights=weights) for name, view in views.items()}
    unpaired = {
        v: _unpaired(job, spec, v, rows, views[v]) for v, rows in arguments.unpaired.items()
    }
    flat = [name for name, rows in sources.items() if getattr(rows, "ndim", None) == 1]
    if groups is not None and columns and any(_are_alike(groups, v) for v in columns[0].values()):
        groups = None  # A held-out group would keep the very shift that is to be removed.
    return Inputs(views, unpaired, samples, groups, confounds, flat)


def _in_windows(
    job: Job,
    spec: FitSpec,
    arguments: FitArguments,
    views: Views,
    samples: Samples | None,
    read: Callable[[Any, str, Views], dict[str, np.ndarray]],
) -> tuple[dict[str, View], Samples | None]:
    """Add lags and column weights. Where samples lack views, each view's own rows are a series."""
    changed, names = dict(samples.views if samples else views), column_names([arguments.groups])

    def groups_of(rows: Views) -> np.ndarray | None:
        if arguments.groups is None:
            return _recordings([*rows.values()])
        return group_codes(read(arguments.groups, "groups", rows))

    def windows(name: str, view: View, offsets: Sequence[int]) -> View:
        return with_history(
            view,
            arguments.sources[name],
            groups_of({name: view} if samples else views),
            lambda series: groups_of({name: series}),
            lambda series, groups: training_windows(series, offsets, groups, names, job),
            spec.read_options,
            job,
        )

    for (name, view), lags, weights in zip(
        changed.items(), spec.lags, spec.column_weights, strict=True
    ):
        view = windows(name, view, lags) if lags else view
        changed[name] = view if weights is None else weighted(view, weights)
    samples = samples and replace(samples, views=changed)
    return dict(samples.leading) if samples else changed, samples


def _sampling_weights(job: Job, groups: np.ndarray) -> View:
    """No group counts for more than an average one: what only a few have will not carry over."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    weights = (sizes.mean() / sizes).clip(max=1).astype(np.float32)[codes, None]
    blocks = Partition.of_size(len(groups), _WEIGHT_ROWS)
    return as_view(stored_panel(job.folder("sampling-weights"), weights, blocks))


def _recordings(views: list[View]) -> np.ndarray | None:
    groups = next((found for view in views if (found := view.groups()) is not None), None)
    return groups if groups is not None and groups.max() > groups.min() else None


def _are_alike(groups: np.ndarray, confound: np.ndarray) -> bool:
    """Whether a confound has an effect for each group, and no more."""
    counts = {len(np.unique(each)) for each in (groups, confound)}
    is_category = confound.dtype.kind not in "biuf" or max(counts) <= FEW_VALUES
    if len(counts) > 1 or not is_category:
        return False
    return int(group_codes({"groups": groups, "confound": confound}).max()) + 1 in counts


def _unpaired(job: Job, spec: FitSpec, name: str, rows: Any, paired: View) -> View:
    schema = replace(paired.schema, owner="the fit")
    view = open_new(rows, f"view {name}, unpaired", schema, spec.read_options, job, complete=True)
    return new_windows(view, None, job) if schema.window else view

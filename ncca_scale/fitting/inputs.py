"""From what `fit` was given to opened views, with their groups and their confounds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Arguments, Description
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.fitting.reducing import Views, as_view
from ncca_scale.linalg.panel import Panel, name_for
from ncca_scale.runtime.job import Job
from ncca_scale.storage.partition import Partition
from ncca_scale.views import (
    Confounds,
    View,
    open_incomplete_training,
    open_new,
    open_training,
    read_columns,
)

_ODDS_ROWS = 2**20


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


def open_inputs(job: Job, wanted: Description, given: Arguments) -> Inputs:
    """It moves the job to a folder that is named after the groups and confounds, if any."""
    options, samples = wanted.read_options, None
    aside = [each for each in (given.groups, given.confounds) if each is not None]
    if given.incomplete:
        opened, present = open_incomplete_training(given.sources, job, options, aside)
        if not present.all():
            samples = Samples.of(job, dict(zip(given.sources, opened, strict=True)), present)
            opened = [*samples.leading.values()]
    else:
        opened = open_training(given.sources, job, options, aside)
    if samples and (given.confounds is not None or given.align_to):
        raise InputError(
            "confounds and align_to need every sample to have every view. Leave out the others."
        )
    if given.confounds is not None and given.unpaired:
        raise InputError("Unpaired rows have no confounds to remove. Give one or the other.")
    sources = [*given.sources.values()]
    read = partial(read_columns, sources=sources, views=opened, options=options, warn=job.warn)
    groups = _recordings(opened) if given.groups is None else _codes(read(given.groups, "groups"))
    columns = {} if given.confounds is None else read(given.confounds, "confounds")
    if aside:
        job.workspace = job.folder(f"with-{name_for(groups, columns)}")
    confounds = Confounds.learned(columns) if columns else None
    design = confounds.design(columns, job) if confounds else None
    odds = None if groups is None else _odds(job, groups)
    named = zip(given.sources, opened, strict=True)
    views = {name: replace(view, confounds=design, odds=odds) for name, view in named}
    unpaired = {
        name: _unpaired(job, wanted, name, rows, views[name])
        for name, rows in given.unpaired.items()
    }
    flat = [name for name, rows in given.sources.items() if getattr(rows, "ndim", None) == 1]
    return Inputs(views, unpaired, samples, groups, confounds, flat)


def _odds(job: Job, groups: np.ndarray) -> View:
    """No group counts for more than an average one: what only a few have will not carry over."""
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    odds = (sizes.mean() / sizes).clip(max=1).astype(np.float32)[codes, None]
    stored = Panel(job.folder("odds"), Partition.of_size(len(groups), _ODDS_ROWS))
    for index, span in enumerate(stored.partition):
        stored.write(index, odds[slice(*span)])
    return as_view(stored)


def _recordings(views: list[View]) -> np.ndarray | None:
    groups = next((found for view in views if (found := view.groups()) is not None), None)
    return groups if groups is not None and groups.max() > groups.min() else None


def _codes(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    codes = [np.unique(column, return_inverse=True)[1] for column in columns.values()]
    groups = codes[0] if len(codes) == 1 else np.unique(codes, axis=1, return_inverse=True)[1]
    return np.asarray(groups).ravel()


def _unpaired(job: Job, wanted: Description, name: str, rows: Any, paired: View) -> View:
    schema = replace(paired.schema, owner="the fit")
    return open_new(rows, f"view {name}, unpaired", schema, wanted.read_options, job, complete=True)

"""The ways in: training views, which teach a schema, and new rows, which conform to one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.features.conforming import encoded, treated
from ncca_scale.views.features.gaps import complete_rows, held_rows
from ncca_scale.views.features.learning import learn_schemas
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.labels import column_names
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.pairing.paired import open_incomplete, open_paired
from ncca_scale.views.sources import memory_view, open_view

Sources = Mapping[str, Any]


def open_training(
    sources: Sources, job: Job, options: ReadOptions, aside: Sequence[Any] = ()
) -> list[View]:
    """Return paired views of complete rows of numbers, each with its ``schema``.

    ``aside`` holds what `read_columns` will be asked for. Columns named there are not features.
    """
    views = open_paired(sources, job, options, aside=column_names(aside))
    return learn_schemas(views, job, options)


def open_incomplete_training(
    sources: Sources, job: Job, options: ReadOptions, aside: Sequence[Any] = ()
) -> tuple[list[View], np.ndarray]:
    """Like `open_training`, with the mask of `open_incomplete`. A row of only gaps is absent."""
    views, present = open_incomplete(sources, job, options, aside=column_names(aside))
    views = held_rows(views, present, job, whole_rows=True)
    return learn_schemas(views, job, options, present), present


def open_new(
    source: Any,
    name: str,
    schema: Schema,
    options: ReadOptions,
    job: Job | None = None,
    span: tuple[int, int] | None = None,
    complete: bool = False,
) -> View:
    """Return new rows in the model's columns. Without a job, only this process can read them.

    Under ``missing="drop"`` the gaps stay, for `nan_for_gaps`, unless ``complete`` rows are asked
    for. Only the gaps within ``span`` are looked for, unless windows reach beyond it.
    """
    if job is None:
        view, warn = memory_view(source, name, options, schema.expected), warn_now
    else:
        view, warn = open_view(source, name, job, options, schema.expected), job.warn
    view = encoded(view, schema, options.missing, warn)
    if job and complete and options.missing == "drop":
        return complete_rows([view], job)[0][0]
    return treated(view, options.missing, warn, job, None if schema.window else span)


def open_new_pairs(
    sources: Sources, schemas: Mapping[str, Schema], job: Job, options: ReadOptions
) -> list[View]:
    """Return paired views of complete rows, in the model's columns."""
    paired = open_paired(sources, job, options, {name: schemas[name].expected for name in sources})
    views = [
        encoded(view, schemas[name], options.missing, job.warn)
        for name, view in zip(sources, paired, strict=True)
    ]
    if options.missing == "drop":
        return complete_rows(views, job)[0]
    return [treated(view, options.missing, job.warn, job) for view in views]


def open_new_incomplete(
    sources: Sources, schemas: Mapping[str, Schema], job: Job, options: ReadOptions
) -> tuple[list[View], np.ndarray]:
    """Like `open_new` for each source, with the mask of `open_incomplete_training`."""
    expected = {name: schemas[name].expected for name in sources}
    views, present = open_incomplete(sources, job, options, expected)
    views = held_rows(views, present, job, whole_rows=True)
    return [
        open_new(view, view.name, schemas[name], options, job)
        for name, view in zip(sources, views, strict=True)
    ], present

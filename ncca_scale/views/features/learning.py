"""Schemas from the training views."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from uuid import uuid4

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.progress import logger
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, report_repeats
from ncca_scale.views.features.conforming import encoded, imputed
from ncca_scale.views.features.gaps import complete_rows, held_rows, survey
from ncca_scale.views.features.imputation import Imputer
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.levels import distinct_levels
from ncca_scale.views.limits import MAX_LEVELS, MAX_TEXT_LEVELS
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.selection import Keep, subset, take_columns, take_rows
from ncca_scale.views.staging import Piece, copied, staged_view, write_pieces
from ncca_scale.views.table import Rows, piece_rows, pieces_of

_SAMPLE_CELLS = 2**22
_SAMPLE_ROWS = (100, 20_000)


def learn_schemas(
    views: Sequence[View], job: Job, options: ReadOptions, present: np.ndarray | None = None
) -> list[View]:
    """Return paired views as complete rows of numbers, each with its ``schema``.

    A view of numbers whose first row is complete costs only the reading of that row, unless
    ``options.missing`` asks for more. Given the mask of `open_incomplete`, a row that is dropped
    leaves its own view alone, and is unmarked there.
    """
    if all(view.schema for view in views):
        return list(views)
    schemas = [view.schema or _columns_of(view, job) for view in views]
    _report_shared_categories(schemas, job)
    clean = [encoded(v, s, options.missing, job.warn) for v, s in zip(views, schemas, strict=True)]
    if options.missing == "drop" and present is None:
        clean, _ = complete_rows(clean, job)
    elif options.missing == "drop" and present is not None:
        clean = held_rows(clean, present, job, whole_rows=False)
    learned = []
    for opened, view in zip(views, clean, strict=True):
        imputer, cells = None, 0
        if options.missing == "impute":
            view, imputer, cells = _impute(view, job)
        record = {
            "paired_by": view.paired_by,
            "reshaped": view.reshaped,
            "imputed_values": cells,
            "dropped_rows": opened.n_rows - view.n_rows,
        }
        learned.append(replace(view, schema=replace(view.schema, imputer=imputer, record=record)))
    return learned


def _columns_of(view: View, job: Job) -> Schema:
    empty = _empty_columns(view, job)
    if len(empty) == view.n_columns:
        raise InputError(f"{view.name} has no values: every cell is NaN (missing).{view.masking}")
    if empty:
        message = f"{view.name}: left out {len(empty):,} column(s) that are missing in every row"
        if view.columns:
            job.warn(f"{message}: {listed([view.columns[at] for at in empty])}.")
        else:
            logger.info("%s.", message)
    report_repeats(view.name, view.columns or (), job.warn)
    levels = {}
    for column, found in sorted(view.levels.items()):
        most = MAX_LEVELS if found.declared else min(MAX_TEXT_LEVELS, max(2, view.n_rows // 2))
        label = view.label(column)
        names = distinct_levels(found, f"{view.name}: the column {label}", job.warn)
        if len(names) > most or len(found.names) > found.most:
            raise view.not_numbers(column, f", with more than the {most:,} levels of a category")
        if column not in empty:
            levels[column] = names
            logger.info("%s: column %s is a category of %d", view.name, label, len(names))
    return Schema(view.n_columns, view.columns, empty, levels, view.dims, fields=view.fields)


def _empty_columns(view: View, job: Job) -> tuple[int, ...]:
    """Narrow the candidates by the first row, by the first piece, and only then by all rows."""
    empty = np.arange(view.n_columns if view.dtype.kind == "f" else 0)
    for n_rows in (1, min(piece_rows(view), view.n_rows), view.n_rows):
        if len(empty):
            head = replace(take_columns(view, empty), n_rows=n_rows)
            empty = empty[survey(head, job if n_rows > piece_rows(view) else None).gaps == n_rows]
    return tuple(empty.tolist())


def _report_shared_categories(schemas: Sequence[Schema], job: Job) -> None:
    counts = Counter(s.columns[at] for s in schemas if s.columns for at in s.levels)
    if shared := [name for name, count in counts.items() if count > 1]:
        job.warn(
            f"Several views have the categories {listed(shared)} among their features, so the "
            "leading components may only repeat them. Leave out labels with --ignore-columns "
            "(ReadOptions.ignore_columns)."
        )


def _impute(view: View, job: Job) -> tuple[View, Imputer, int]:
    found = survey(view, job)
    mean = found.sums / (view.n_rows - found.gaps)
    [imputer] = job.map(partial(_learned_imputer, view), [mean])
    if not found.marks:
        return replace(view, allows_gaps=False), imputer, 0
    # A fit reads its views several times, so the gaps are filled once, in a copy.
    view = replace(imputed(view, imputer, found, job.warn), unimputed=view)
    folder = job.folder(f"views/imputed-{uuid4().hex}")
    parts = job.map(partial(_copy, view, folder), enumerate(pieces_of(view, 0, view.n_rows)))
    return copied(view, staged_view(view.name, folder, parts)), imputer, int(found.gaps.sum())


def imputed_from(view: View, training: Keep, others: Keep) -> tuple[View, View]:
    """Return two subsets of the rows, with any gaps filled by what the first alone teaches."""
    parts = subset(view, training), subset(view, others)
    if view.unimputed is None:
        return parts
    own, theirs = subset(view.unimputed, training), subset(view.unimputed, others)
    found = survey(own, None)
    counts = own.n_rows - found.gaps
    overall = np.tile(view.schema.imputer.mean, len(view.schema.offsets))
    mean = np.where(counts > 0, found.sums / counts.clip(1), overall)
    fill = partial(_filled, _learned_imputer(own, mean))
    return replace(parts[0], reader=partial(fill, own)), replace(
        parts[1], reader=partial(fill, theirs)
    )


def _learned_imputer(view: View, mean: np.ndarray) -> Imputer:
    size = min(_SAMPLE_CELLS // view.n_columns, _SAMPLE_ROWS[1])
    if view.density is not None or size < _SAMPLE_ROWS[0]:
        return Imputer.of_means(mean)
    rows = np.random.default_rng(0).choice(view.n_rows, min(size, view.n_rows), replace=False)
    return Imputer.learned(mean, take_rows(view, np.sort(rows)))


def _filled(imputer: Imputer, view: View, start: int, stop: int) -> Rows:
    return imputer.fill(view.read(start, stop))


def _copy(view: View, folder: str, task: tuple[int, tuple[int, int]]) -> list[Piece]:
    part, span = task
    ids = view.ids.read(*span) if view.ids else None
    return write_pieces(folder, part, [(view.read(*span), ids)])

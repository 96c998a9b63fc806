"""Several inputs as row-aligned views."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.checks import listed
from ncca_scale.views.pairing.matching import BY_POSITION, HashedIds, examples, rows_for
from ncca_scale.views.pairing.reordering import reordered
from ncca_scale.views.sources import open_view
from ncca_scale.views.table import piece_rows

_JUDGED_ROWS = (10, 1000)


def open_pair(X: Any, Y: Any, job: Job, options: ReadOptions = DETECT) -> tuple[View, View]:
    x, y = open_paired({"x": X, "y": Y}, job, options)
    return x, y


def open_paired(sources: Mapping[str, Any], job: Job, options: ReadOptions = DETECT) -> list[View]:
    """Return a view of each named source. Rows with the same number are one sample.

    The first view that has ids leads. The rows are those whose id is in every view that has ids,
    in its order, and a view without ids goes with it by position.
    """
    views = [open_view(source, f"view {name}", job, options) for name, source in sources.items()]
    for view in views:
        if options.id_column is None:
            _report_hidden_ids(view, views, job)
        else:
            _check_id_column(view, options.id_column, job)
    named = [view for view in views if view.ids is not None]
    leader = (named or views)[0]
    hashed = HashedIds(leader) if len(named) > 1 else None
    found = [
        rows_for(hashed, HashedIds(view), options, job.warn)
        if hashed and view.ids and view is not leader
        else None
        for view in views
    ]
    for view, rows in zip(views, found, strict=True):
        if rows is None and view.n_rows != leader.n_rows:
            raise _unequal(*sorted((leader, view), key=views.index))
    if all(rows is None for rows in found):
        return views
    kept = np.flatnonzero(np.all([rows >= 0 for rows in found if rows is not None], axis=0))
    if len(kept) == 0:
        raise InputError(f"No id is in all of {', '.join(view.name for view in named)}.")
    return [
        _matched(view, kept if rows is None else rows[kept], job)
        for view, rows in zip(views, found, strict=True)
    ]


def _unequal(x: View, y: View) -> InputError:
    fix = "Give them one row for each pair, or ids to match by (--id-column)."
    if x.n_columns in (y.n_rows, y.n_columns) or y.n_columns == x.n_rows:
        fix += " If the samples are in the columns, transpose."
    return InputError(
        f"The views have inconsistent numbers of samples: {x.name} has {x.n_rows:,} rows and "
        f"{y.name} has {y.n_rows:,}. {fix}"
    )


def _matched(view: View, rows: np.ndarray, job: Job) -> View:
    if len(rows) < view.n_rows:
        unmatched = np.flatnonzero(np.bincount(rows, minlength=view.n_rows) == 0)
        job.warn(
            f"{len(unmatched):,} of the {view.n_rows:,} rows of {view.name} are unmatched, and "
            f"were left out: another view lacks their ids ({examples(view, unmatched)}). "
            f"{BY_POSITION}"
        )
    elif (np.diff(rows) > 0).all():
        return view
    return reordered(view, rows, job)


def _check_id_column(view: View, wanted: str, job: Job) -> None:
    if view.ids is None and view.columns is not None:
        raise InputError(
            f"{view.name} has no column {wanted!r} to take ids from. "
            f"It has {listed(view.columns, 10)}."
        )
    if view.ids is None:
        job.warn(f"{view.name} has no ids, so rows were paired by position, not by {wanted!r}.")


def _report_hidden_ids(view: View, views: list[View], job: Job) -> None:
    """Report a column that is a feature, but holds what ids do."""
    if not view.tabular or view.density is not None or view.n_columns < 2:
        return
    rows = view.read(0, min(_JUDGED_ROWS[1], max(piece_rows(view), _JUDGED_ROWS[0])))
    if len(rows) < _JUDGED_ROWS[0]:
        return
    rows = rows.astype(np.float64)
    steps = np.diff(np.sort(rows, axis=0), axis=0)
    whole = (rows == np.round(rows)).all(axis=0)
    # Measurements can be distinct whole numbers too, so one more sign is needed.
    telling = (steps == 1).all(axis=0) | (np.diff(rows, axis=0) > 0).all(axis=0)
    telling[0] |= not whole[1:].all()
    for other in views:
        if view.columns and other.columns and view.columns != other.columns:
            telling |= np.isin(view.columns, other.columns)
    for column in np.flatnonzero(whole & (steps > 0).all(axis=0) & telling)[:3]:
        label = repr(view.columns[column]) if view.columns else f"number {column + 1}"
        job.warn(
            f"{view.name}: the column {label} is used as a feature, but looks like an id: it "
            "holds a different whole number in each row. If it is one, name it with --id-column "
            "(ReadOptions.id_column)."
        )

"""Two inputs as row-aligned views."""

from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.checks import listed
from ncca_scale.views.matching import BY_POSITION, Keys, rows_for
from ncca_scale.views.reordering import reordered
from ncca_scale.views.sources import open_view
from ncca_scale.views.table import piece_rows

_JUDGED_ROWS = (10, 1000)


def open_pair(X: Any, Y: Any, job: Job, options: ReadOptions = DETECT) -> tuple[View, View]:
    """Return view x and view y, in which rows with the same number are a pair.

    If both inputs have ids, these are the rows whose id is in both, in the order of ``X``.
    """
    x, y = open_view(X, "view x", job, options), open_view(Y, "view y", job, options)
    for view, other in ((x, y), (y, x)):
        if options.id_column is None:
            _report_hidden_ids(view, other, job)
        else:
            _check_id_column(view, options.id_column, job)
    if x.ids is not None and y.ids is not None:
        x_keys, y_keys = Keys(x.name, x.ids, x.n_rows), Keys(y.name, y.ids, y.n_rows)
        rows = rows_for(x_keys, y_keys, options, job.warn)
        if rows is not None:
            x = _matched(x, x_keys, np.flatnonzero(rows >= 0), job)
            y = _matched(y, y_keys, rows[rows >= 0], job)
    if x.n_rows != y.n_rows:
        fix = "Give them one row for each pair, or ids to match by (--id-column)."
        if x.n_columns in (y.n_rows, y.n_columns) or y.n_columns == x.n_rows:
            fix += " If the samples are in the columns, transpose."
        raise InputError(
            f"The views have inconsistent numbers of samples: {x.name} has {x.n_rows:,} rows and "
            f"{y.name} has {y.n_rows:,}. {fix}"
        )
    return x, y


def _matched(view: View, keys: Keys, rows: np.ndarray, job: Job) -> View:
    if len(rows) < view.n_rows:
        unmatched = np.ones(view.n_rows, bool)
        unmatched[rows] = False
        job.warn(
            f"{view.n_rows - len(rows):,} of the {view.n_rows:,} rows of {view.name} are "
            f"unmatched, and were left out: the other view lacks their ids "
            f"({keys.examples(np.flatnonzero(unmatched))}). {BY_POSITION}"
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


def _report_hidden_ids(view: View, other: View, job: Job) -> None:
    """Report a column that is a feature, but holds what ids do."""
    if not getattr(view, "tabular", False) or view.density is not None or view.n_columns < 2:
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
    if view.columns and other.columns and view.columns != other.columns:
        telling |= np.isin(view.columns, other.columns)
    for column in np.flatnonzero(whole & (steps > 0).all(axis=0) & telling)[:3]:
        label = repr(view.columns[column]) if view.columns else f"number {column + 1}"
        job.warn(
            f"{view.name}: the column {label} is used as a feature, but looks like an id: it "
            "holds a different whole number in each row. If it is one, name it with --id-column "
            "(ReadOptions.id_column)."
        )

"""Two inputs as row-aligned views."""

from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.checks import listed
from ncca_scale.views.matching import Keys, rows_for
from ncca_scale.views.reordering import reordered
from ncca_scale.views.sources import open_view
from ncca_scale.views.table import piece_rows

_JUDGED_ROWS = (10, 1000)


def open_pair(X: Any, Y: Any, job: Job, options: ReadOptions = DETECT) -> tuple[View, View]:
    """Return view x and view y, in which rows with the same number are a pair.

    If both inputs have ids, these are the rows whose id is in both, in the order of ``X``.
    """
    x, y = open_view(X, "view x", job, options), open_view(Y, "view y", job, options)
    for view in (x, y):
        _check_id_column(view, options, job)
        _report_counter(view, job)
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
            f"({keys.examples(np.flatnonzero(unmatched))})."
        )
    elif (np.diff(rows) > 0).all():
        return view
    return reordered(view, rows, job)


def _check_id_column(view: View, options: ReadOptions, job: Job) -> None:
    wanted = options.id_column
    if wanted is None:
        return
    if view.ids is None and view.columns is not None:
        raise InputError(
            f"{view.name} has no column {wanted!r} to take ids from. "
            f"It has {listed(view.columns, 10)}."
        )
    if view.ids is None:
        job.warn(f"{view.name} has no ids, so rows were paired by position, not by {wanted!r}.")


def _report_counter(view: View, job: Job) -> None:
    """Report a column that is a feature, but holds what ids do."""
    if not getattr(view, "tabular", False) or view.density is not None or view.n_columns < 2:
        return
    rows = view.read(0, min(_JUDGED_ROWS[1], max(piece_rows(view), _JUDGED_ROWS[0])))
    if len(rows) < _JUDGED_ROWS[0]:
        return
    ordered = np.sort(rows.astype(np.float64), axis=0)
    steps = np.diff(ordered, axis=0)
    whole = (ordered == np.round(ordered)).all(axis=0)
    suspect = whole & (steps == 1).all(axis=0)
    suspect[0] |= whole[0] and (steps[:, 0] > 0).all() and not whole[1:].all()
    for column in np.flatnonzero(suspect)[:3]:
        label = repr(view.columns[column]) if view.columns else f"number {column + 1}"
        job.warn(
            f"{view.name}: the column {label} is used as a feature, but looks like an id: it "
            "holds a different whole number in each row. If it is one, name it with --id-column "
            "(ReadOptions.id_column)."
        )

"""An input's rows as the columns that a schema describes. No row's result depends on another."""

import unicodedata
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.checks import Warn, check_columns, listed, report_repeats
from ncca_scale.views.features.gaps import Survey, survey
from ncca_scale.views.features.imputation import Imputer
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.fields import field_order, report_other_quantities
from ncca_scale.views.grids import cell_order
from ncca_scale.views.levels import level_code, level_places
from ncca_scale.views.selection import places_of, take_columns
from ncca_scale.views.spreadsheet import unprotect
from ncca_scale.views.table import PIECE_BYTES, Rows, as_csr


def encoded(view: View, schema: Schema, missing: str, warn: Warn) -> View:
    """Pick, order and one-hot encode the columns. Gaps stay, unless they are an error."""
    if view.schema is schema:
        return view
    if view.schema is not None:  # Training rows, on their way through another model.
        if not (view.columns and schema.columns) and view.schema.empty != schema.empty:
            raise InputError(f"{view.name} has other empty columns than {schema.owner} had.")
        if view.schema.offsets != schema.offsets:
            raise InputError(
                f"{view.name} has the lags {view.schema.offsets}, and {schema.owner} had "
                f"{schema.offsets}. Use the same."
            )
        names = schema.in_window(schema.model_columns)
        plain = Schema(schema.width * len(schema.offsets), names, owner=schema.owner)
        return replace(_in_order(view, plain, warn), schema=schema)
    report_other_quantities(view.fields, schema.fields, view.name, warn)
    view = replace(_in_order(view, schema, warn), allows_gaps=missing != "error")
    if schema.levels or view.levels:
        view = _one_hot(view, schema, warn)
    return replace(view, schema=schema)


def treated(
    view: View,
    missing: str,
    warn: Warn,
    job: Job | None = None,
    span: tuple[int, int] | None = None,
) -> View:
    """Count the gaps in a span of an `encoded` view. Fill them, or under "drop" let them pass."""
    found = survey(view, job, span) if view.allows_gaps and view.dtype.kind == "f" else None
    if found is None or not found.marks:
        return replace(view, allows_gaps=False)
    if missing == "drop":
        warn(
            f"{view.name}: {found.n_incomplete:,} of {found.n_rows:,} rows have missing values, "
            f"and their results are NaN.{view.masking}"
        )
        return view
    if view.schema.imputer is None:
        raise InputError(
            f"{view.name} has missing values, and {view.schema.owner} has learned nothing to fill "
            'them with. Fit it with missing="impute", or pass missing="drop".'
        )
    return imputed(view, view.schema.imputer, found, warn)


def imputed(view: View, imputer: Imputer, found: Survey, warn: Warn) -> View:
    cells, how = int(found.gaps.sum()), "" if imputer.factors.any() else ", by their columns' means"
    warn(
        f"{view.name}: {cells:,} missing values ({cells / found.n_rows / view.n_columns:.1%}) in "
        f"{found.n_incomplete:,} of {found.n_rows:,} rows were imputed{how}.{view.masking}"
    )
    return replace(
        view,
        reader=partial(_fill, view, imputer),
        read_overhead=view.read_overhead + 6 * PIECE_BYTES,
        allows_gaps=False,
    )


def _fill(view: View, imputer: Imputer, start: int, stop: int) -> Rows:
    return imputer.fill(view.read(start, stop))


def _in_order(view: View, schema: Schema, warn: Warn) -> View:
    if view.fields and schema.fields and max(len(view.fields), len(schema.fields)) > 1:
        cells = field_order(view.fields, schema.fields, view.name, "the training data")
        return take_columns(view, cells[schema.used])
    if view.columns and schema.columns and view.columns != schema.columns:
        places = places_of(schema.columns, view.columns)[schema.used]
        if places.min() < 0:
            spelled = ([*map(_spelling, side)] for side in (schema.columns, view.columns))
            places = places_of(*spelled)[schema.used]
        used = {*schema.columns}
        report_repeats(view.name, [name for name in view.columns if name in used], warn)
        if lacking := [schema.columns[at] for at in schema.used[places < 0]]:
            raise InputError(
                f"{view.name} lacks {len(lacking):,} of the {len(places):,} columns that "
                f"{schema.owner} was fitted on: {listed(lacking, 10)}. It has "
                f"{listed(view.columns, 10)}. Check that this is the right view."
            )
        return take_columns(view, places)
    if view.dims[1:] and schema.dims[1:] and not (view.columns and schema.columns):
        cells = cell_order(view.dims[1:], schema.dims[1:], view.name, "the training data")
        return take_columns(view, cells[schema.used])
    try:
        check_columns(view.name, view.n_columns, None, schema.n_columns, None, schema.owner)
    except InputError as error:
        if view.n_columns == 1 and view.columns is None:
            raise InputError(
                f"{error} Reshape your data with reshape(1, -1) if it is one row."
            ) from None
        raise
    return take_columns(view, schema.used) if schema.empty else view


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFC", unprotect(name, header=True))


def _one_hot(view: View, schema: Schema, warn: Warn) -> View:
    known = {int(np.searchsorted(schema.used, at)): names for at, names in schema.levels.items()}
    if unexpected := view.levels.keys() - known.keys():
        raise view.not_numbers(min(unexpected), ", where the training data had numbers")
    codes = {}
    for column, names in known.items():
        if column not in view.levels:
            raise InputError(
                f"{view.name} has plain numbers in column {view.label(column)}, where the training "
                f"data had the categories {listed(names)}. Pass a data frame or a table."
            )
        places = level_places(view.levels[column].names, names)
        if unseen := sorted(view.levels[column].names - places.keys()):
            warn(
                f"{view.name}: the column {view.label(column)} has levels that were not seen in "
                f"training: {listed(unseen)}. They count as none of the known levels."
            )
        codes[column] = {level_code(text): place for text, place in places.items()}
    return replace(
        view,
        n_columns=schema.width,
        reader=partial(_expand, replace(view, levels={}), codes),
        columns=schema.model_columns,
        levels={},
        gaps={},
        column_numbers=None,
    )


def _expand(view: View, codes: dict[int, dict[float, int]], start: int, stop: int) -> Rows:
    rows, parts, done = view.read(start, stop), [], 0
    for column in sorted(codes):
        cells = rows[:, column : column + 1]
        cells = cells if view.density is None else cells.toarray()
        distinct, inverse = np.unique(cells.ravel(), return_inverse=True)
        places = np.array([codes[column].get(code, -1) for code in distinct.tolist()], int)
        hot = places[inverse, None] == np.arange(max(codes[column].values()) + 1)
        parts += [rows[:, done:column], np.where(np.isnan(cells), np.nan, hot)]
        done = column + 1
    if view.density is None:
        return np.hstack([*parts, rows[:, done:]])
    import scipy.sparse

    return scipy.sparse.hstack([*map(as_csr, parts), rows[:, done:]], format="csr")

"""An input's rows as the columns that a schema describes. No row's result depends on another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.checks import check_columns, listed
from ncca_scale.views.features.gaps import Survey, survey
from ncca_scale.views.features.imputation import Imputer
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.levels import level_code
from ncca_scale.views.selection import places_of, take_columns
from ncca_scale.views.table import PIECE_BYTES, Rows, as_csr

Warn = Callable[[str], None]


def encoded(view: View, schema: Schema, missing: str, warn: Warn) -> View:
    """Pick, order and one-hot encode the columns. Gaps stay, unless they are an error."""
    if view.schema is schema:
        return view
    if view.schema is not None:  # Training rows, on their way through another model.
        if not (view.columns and schema.columns) and view.schema.empty != schema.empty:
            raise InputError(f"{view.name} has other empty columns than {schema.owner} had.")
        plain = Schema(schema.width, schema.model_columns, owner=schema.owner)
        return replace(_in_order(view, plain, warn), schema=schema)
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
            "and their results are NaN."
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
        f"{found.n_incomplete:,} of {found.n_rows:,} rows were imputed{how}."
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
    if view.columns and schema.columns and view.columns != schema.columns:
        places = places_of(schema.columns, view.columns)[schema.used]
        if lacking := [schema.columns[at] for at in schema.used[places < 0]]:
            raise InputError(
                f"{view.name} lacks {len(lacking):,} of the {len(places):,} columns that "
                f"{schema.owner} was fitted on: {listed(lacking, 10)}. It has "
                f"{listed(view.columns, 10)}. Check that this is the right view."
            )
        return take_columns(view, places)
    try:
        check_columns(view.name, view.n_columns, None, schema.n_columns, None, schema.owner)
    except InputError as error:
        if view.n_columns == 1 and view.columns is None:
            raise InputError(
                f"{error} Reshape your data with reshape(1, -1) if it is one row."
            ) from None
        raise
    if view.dims[1:] and schema.dims[1:] and not (view.columns and schema.columns):
        return take_columns(view, _grid_order(view, schema, warn)[schema.used])
    return take_columns(view, schema.used) if schema.empty else view


def _grid_order(view: View, schema: Schema, warn: Warn) -> np.ndarray:
    """Return where each cell of the training grid is among a field's columns."""
    found, cells = {dim.name: dim for dim in view.dims[1:]}, np.arange(view.n_columns)
    if found.keys() != {dim.name for dim in schema.dims[1:]}:
        return cells
    for dim in schema.dims[1:]:
        own = found[dim.name]
        if own.size != dim.size:
            raise InputError(
                f"{view.name} has {own.size} steps of {dim.name!r}, and the training data had "
                f"{dim.size}. Put it on the same grid."
            )
        if own.digest and dim.digest and own.digest != dim.digest:
            warn(
                f"{view.name}: the coordinate {dim.name!r} differs from that of the training data, "
                "in its values or their order. Cells were matched by position."
            )
    axes = [list(found).index(dim.name) for dim in schema.dims[1:]]
    return cells.reshape([dim.size for dim in found.values()]).transpose(axes).ravel()


def _one_hot(view: View, schema: Schema, warn: Warn) -> View:
    known = {int(np.searchsorted(schema.used, at)): names for at, names in schema.levels.items()}
    if unexpected := view.levels.keys() - known.keys():
        raise view.not_numbers(min(unexpected), ", where the training data had numbers")
    for column, names in known.items():
        if column not in view.levels:
            raise InputError(
                f"{view.name} has plain numbers in column {view.label(column)}, where the training "
                f"data had the categories {listed(names)}. Pass a data frame or a table."
            )
        if unseen := sorted(view.levels[column].names - set(names)):
            warn(
                f"{view.name}: the column {view.label(column)} has levels that were not seen in "
                f"training: {listed(unseen)}. They count as none of the known levels."
            )
    codes = {column: np.array(list(map(level_code, names))) for column, names in known.items()}
    return replace(
        view,
        n_columns=schema.width,
        reader=partial(_expand, replace(view, levels={}), codes),
        columns=schema.model_columns,
        levels={},
        gaps={},
        column_numbers=None,
    )


def _expand(view: View, codes: dict[int, np.ndarray], start: int, stop: int) -> Rows:
    rows, parts, done = view.read(start, stop), [], 0
    for column in sorted(codes):
        cells = rows[:, column : column + 1]
        cells = cells if view.density is None else cells.toarray()
        parts += [rows[:, done:column], np.where(np.isnan(cells), np.nan, cells == codes[column])]
        done = column + 1
    if view.density is None:
        return np.hstack([*parts, rows[:, done:]])
    import scipy.sparse

    return scipy.sparse.hstack([*map(as_csr, parts), rows[:, done:]], format="csr")

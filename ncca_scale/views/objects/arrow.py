"""Arrow's columns as rows of numbers: what Parquet, polars and pyarrow have in common."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import check_finite, ragged_vector
from ncca_scale.views.columns import (
    SAMPLE_ROWS,
    Column,
    Kind,
    feature_roles,
    given_names,
    label_roles,
)
from ncca_scale.views.numerals import is_word
from ncca_scale.views.objects.arrays import MemoryIds
from ncca_scale.views.staging import Context, Labels, as_ids


def arrow_view(table: pa.Table, context: Context) -> View:
    if table.num_rows == 0:
        raise InputError(f"{context.name} is empty: it has no rows.")
    roles = feature_roles(*_described(table, context), None)
    ids = pandas_range(table.schema, len(table)) if roles.id is None else table[roles.id]
    features = table.select(roles.values)
    first = as_rows(features.slice(0, 1), context.name, 0, None)
    return View.of(
        context.name,
        (table.num_rows, first.shape[1]),
        first.dtype,
        partial(_rows, features, context.name, first.shape[1]),
        columns=feature_names(features.schema),
        ids=None if ids is None else MemoryIds(ids, context.name),
        portable=False,
        tabular=True,
    )


def arrow_labels(table: pa.Table, context: Context) -> Labels:
    roles = label_roles(*_described(table, context), None)
    ids = None if roles.id is None else as_ids(table[roles.id].to_pylist(), context.name)
    return np.array(table[roles.values[0]].to_pylist(), object), ids


def describe(schema: pa.Schema, sample: pa.Table) -> list[Column]:
    """``sample`` has the first rows of at least the columns that are not numbers."""
    columns = []
    for field in schema:
        kind, example, distinct = kind_of(field.type), str(field.type), False
        if kind in ("text", "other") and sample.column_names.count(field.name) == 1:
            values = list(map(str, sample[field.name].to_pylist()))
            distinct = len(set(values)) == len(values) and not pa.types.is_nested(field.type)
            distinct = distinct and 2 * sum(map(is_word, values)) > len(values)
            example = f"row 0 has {values[0][:60]!r}" if values else example
        columns.append(Column(field.name.strip(), kind, example, distinct))
    return columns


def with_pandas_index(
    schema: pa.Schema, columns: list[Column], context: Context
) -> tuple[list[Column], Context]:
    """Keep the columns that pandas indexed by out of the features; a named one gives the ids."""
    index = [key for key in _pandas_index(schema) if key in schema.names]
    options, columns = context.options, list(columns)
    if options.id_column not in schema.names and len(index) == 1 and index[0][:2] != "__":
        options = replace(options, id_column=index[0])
    for level, key in enumerate(index):
        if key != options.id_column:
            position = schema.names.index(key)
            columns[position] = replace(columns[position], name=f"__index_level_{level}__")
    return columns, replace(context, options=options)


def pandas_range(schema: pa.Schema, n_rows: int) -> range | None:
    """Return a RangeIndex that names the rows. pandas stores it as metadata, not as a column."""
    for index in _pandas_index(schema):
        if isinstance(index, dict) and (index["name"] is not None or index["step"] != 1):
            numbers = range(index["start"], index["stop"], index["step"])
            return numbers if len(numbers) == n_rows else None
    return None


def _pandas_index(schema: pa.Schema) -> list[Any]:
    return list((schema.pandas_metadata or {}).get("index_columns", []))


def _described(table: pa.Table, context: Context) -> tuple[list[Column], Context]:
    return with_pandas_index(table.schema, describe(table.schema, table[:SAMPLE_ROWS]), context)


def kind_of(dtype: pa.DataType) -> Kind:
    types = pa.types
    if isinstance(dtype, pa.BaseExtensionType):
        return kind_of(dtype.storage_type)
    if types.is_dictionary(dtype):
        return kind_of(dtype.value_type)
    if types.is_integer(dtype):
        return "integer"
    if types.is_floating(dtype) or types.is_boolean(dtype) or types.is_decimal(dtype):
        return "real"
    if types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype):
        return "other" if kind_of(dtype.value_type) in ("text", "other") else "vector"
    text = types.is_string(dtype) or types.is_large_string(dtype) or types.is_string_view(dtype)
    return "text" if text else "other"


def feature_names(fields: Sequence[pa.Field]) -> tuple[str, ...] | None:
    """Return the names of plain columns, unless they are pandas' 0, 1, 2..."""
    names = given_names([field.name.strip() for field in fields])
    return None if kind_of(fields[0].type) == "vector" else names


def as_rows(features: Any, name: str, start: int, width: int | None) -> np.ndarray:
    """Return a table or batch of features as an array, with NaN for nulls.

    It begins at row ``start`` of ``name``. Vectors must have ``width`` numbers, if that is given.
    """
    columns = [_plain(column) for column in features.columns]
    if kind_of(columns[0].type) != "vector":
        return np.column_stack([_numbers(column) for column in columns])
    values, entries_in_row = columns[0], 1
    while kind_of(values.type) == "vector":
        lengths = values.value_lengths().fill_null(0).to_numpy()
        usual = int(lengths[0])
        if width is not None and kind_of(values.type.value_type) != "vector":
            usual = width // entries_in_row
        if (wrong := (lengths != usual) | (lengths == 0)).any():
            row = start + int(wrong.argmax()) // entries_in_row
            raise ragged_vector(name, lengths[wrong.argmax()], row, features.schema[0].name)
        values, entries_in_row = _plain(values.flatten()), entries_in_row * usual
    return _numbers(values).reshape(features.num_rows, -1)


def _plain(column: Any) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        return column.storage
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _numbers(column: pa.Array) -> np.ndarray:
    if pa.types.is_decimal(column.type) or (column.null_count and column.type == pa.bool_()):
        column = column.cast(pa.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _rows(features: pa.Table, name: str, width: int, start: int, stop: int) -> np.ndarray:
    rows = as_rows(features.slice(start, stop - start), name, start, width)
    check_finite(name, rows, start, feature_names(features.schema))  # Before a cast hides a null.
    return rows

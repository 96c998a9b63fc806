"""Arrow's columns as rows of numbers: what Parquet, polars and pyarrow have in common."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, count, takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.checks import SELECTING, NoRowsError, ragged_vector
from ncca_scale.views.columns import (
    SAMPLE_ROWS,
    Column,
    Kind,
    explicit_names,
    feature_roles,
    label_roles,
)
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.levels import Levels
from ncca_scale.views.objects.arrays import MemoryIds, is_instance
from ncca_scale.views.staging import Batch, as_ids, as_texts, stage
from ncca_scale.views.table import PIECE_BYTES

_NUMBERS = ("integer", "real")


def as_tables(source: Any) -> Iterator[pa.Table]:
    """Yield the consecutive parts of a polars or pyarrow object."""
    if is_instance(source, "polars", "LazyFrame"):
        step = _lazy_rows(source)
        if hasattr(source, "collect_batches"):
            frames = source.collect_batches(chunk_size=step)
        else:  # Before polars 1.34.
            slices = (source.slice(start, step).collect() for start in count(0, step))
            frames = takewhile(len, slices)
        yield from (frame.to_arrow() for frame in frames)
    elif is_instance(source, "polars", "Series", "DataFrame"):
        yield (source.to_frame("0") if hasattr(source, "to_frame") else source).to_arrow()
    else:
        yield pa.table(source)


def _lazy_rows(frame: Any) -> int:
    return max(1, min(2**16, PIECE_BYTES // max(1, frame.head(1).collect().estimated_size())))


def arrow_view(table: pa.Table, context: Context) -> View:
    if table.num_rows == 0:
        raise NoRowsError.of(context.name)
    roles = feature_roles(*_described(table, context), None)
    numbers = pandas_range(table.schema, len(table))
    ids: RowIds | None = None if numbers is None else MemoryIds(numbers, context.name)
    if roles.id is not None:
        ids = RowIds(partial(_ids, table.select([roles.id]), context.name))
    features = with_codes(table.select(roles.values), roles.levels)
    first = first_row(features, context.name)
    # A null, which may be inside a vector, turns whole numbers into floats.
    nulls = first.dtype.kind != "f" and any(map(_has_nulls, features.columns))
    return View.of(
        context.name,
        (table.num_rows, first.shape[1]),
        np.float64 if nulls else first.dtype,
        partial(_rows, features, context.name, first.shape[1]),
        columns=feature_names(features.schema),
        ids=ids,
        portable=False,
        tabular=True,
        levels=roles.levels,
    )


def stream_view(tables: Iterable[pa.Table], selection: str | None, context: Context) -> View:
    """Stage consecutive parts of a table, holding one at a time."""
    head, tables = _head(tables, context.name)
    roles = feature_roles(*_described(head, context), selection)
    width = first_row(with_codes(head.select(roles.values), roles.levels), context.name).size
    numbers, step = pandas_range(head.schema, None), max(1, PIECE_BYTES // (8 * width))

    def batches() -> Iterator[Batch]:
        done = 0
        for part in (
            table[at : at + step] for table in tables for at in range(0, len(table), step)
        ):
            features = with_codes(part.select(roles.values), roles.levels)
            ids: Any = numbers and numbers[done : done + len(part)]
            if roles.id is not None:
                ids = id_values(part, roles.id)
            rows = as_rows(features, context.name, done, width)
            yield rows, None if ids is None else as_ids(ids, context.name)
            done += len(part)

    names = feature_names([head.schema[position] for position in roles.values])
    view = stage(context, batches(), columns=names, tabular=True, levels=roles.levels)
    stale = roles.id is None and numbers is not None and len(numbers) != view.n_rows
    return replace(view, ids=None) if stale else view


def stream_labels(tables: Iterable[pa.Table], selection: str | None, context: Context) -> Labels:
    head, tables = _head(tables, context.name)
    roles = label_roles(*_described(head, context), selection)
    names = [head.schema[position].name for position in roles.values]
    labels, ids = {name: list[Any]() for name in names}, list[Any]()
    declared = [column.declared for column in describe(head.schema, head[:0])]
    for table in tables:
        for position, name in zip(roles.values, names, strict=True):
            values = table[position].to_pylist()
            labels[name] += as_texts(values) if declared[position] else values
        ids += [] if roles.id is None else id_values(table, roles.id)
    found = ids or pandas_range(head.schema, len(labels[names[0]]))
    columns = {name: np.array(values, object) for name, values in labels.items()}
    return columns, None if found is None else as_ids(found, context.name)


def id_values(table: Any, position: int) -> list[Any]:
    """Return a column of ids. pandas stores its periods as counts from 1970."""
    values, field = table[position].to_pylist(), table.schema[position]
    stored = field.metadata or {}  # Until pandas has registered the type.
    if stored.get(b"ARROW:extension:name") == b"pandas.period":
        step = json.loads(stored[b"ARROW:extension:metadata"])["freq"]
    elif not (step := getattr(field.type, "freq", None)):
        return list(values)
    import pandas

    return [None if count is None else pandas.Period(ordinal=count, freq=step) for count in values]


def _head(tables: Iterable[pa.Table], name: str) -> tuple[pa.Table, Iterator[pa.Table]]:
    """Return the first rows, from which the columns are judged, and all of the tables."""
    tables, first, n_rows = iter(tables), [], 0
    for table in filter(len, tables):
        first.append(table)
        n_rows += len(table)
        if n_rows >= SAMPLE_ROWS or table.get_total_buffer_size() >= PIECE_BYTES // 2:
            break
    if not first:
        raise NoRowsError.of(name)
    return pa.concat_tables(first, promote_options="permissive"), chain(first, tables)


def describe(schema: pa.Schema, sample: pa.Table) -> list[Column]:
    """``sample`` has the first rows of at least the columns that are not numbers."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    declared = {
        item.get("field_name") for item in described if item["pandas_type"] == "categorical"
    }
    columns = []
    for field in schema:
        column = Column(field.name.strip(), kind_of(field.type), str(field.type))
        flat = not pa.types.is_nested(field.type)
        if column.kind in ("text", "other") and flat and sample.column_names.count(field.name) == 1:
            texts = as_texts(sample[field.name].to_pylist())
            column = Column.of_text(column.name, column.kind, list(filter(None, texts)))
        if pa.types.is_dictionary(field.type) or field.name in declared:
            column = replace(column, declared=True)
        columns.append(column)
    return columns


def with_codes(features: pa.Table, levels: Mapping[int, Levels]) -> pa.Table:
    """Replace the columns of categories by their codes."""
    for position, found in levels.items():
        codes = found.encode(as_texts(features[position].to_pylist()))
        features = features.set_column(position, features.schema[position].name, pa.array(codes))
    return features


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


def pandas_range(schema: pa.Schema, n_rows: int | None) -> range | None:
    """Return a RangeIndex that names the rows. pandas stores it as metadata, not as a column."""
    for index in _pandas_index(schema):
        if isinstance(index, dict) and (index["name"] is not None or index["step"] != 1):
            numbers = range(index["start"], index["stop"], index["step"])
            return numbers if n_rows in (None, len(numbers)) else None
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
    if types.is_null(dtype):
        return "real"
    if types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype):
        return "other" if kind_of(dtype.value_type) in ("text", "other") else "vector"
    text = types.is_string(dtype) or types.is_large_string(dtype) or types.is_string_view(dtype)
    return "text" if text else "other"


def feature_names(fields: Sequence[pa.Field]) -> tuple[str, ...] | None:
    """Return the names of plain columns, unless they are pandas' 0, 1, 2..."""
    names = explicit_names([field.name.strip() for field in fields])
    return None if kind_of(fields[0].type) == "vector" else names


def first_row(features: Any, name: str) -> np.ndarray:
    """Return a row that shows the width and the dtype: the first that has its vector."""
    row = int(np.argmax(features[0].is_valid().to_numpy(zero_copy_only=False)))
    return as_rows(features.slice(row, 1), name, row, None)


def as_rows(features: Any, name: str, start: int, width: int | None) -> np.ndarray:
    """Return a table or batch of features as an array, with NaN for nulls.

    It begins at row ``start`` of ``name``. Vectors must have ``width`` numbers, if that is given.
    """
    columns = [_plain(column) for column in features.columns]
    if columns[0].type == pa.null() and len(columns) == 1:
        return np.full((len(columns[0]), width or 1), np.nan)
    if kind_of(columns[0].type) != "vector":
        if odd := [at for at, column in enumerate(columns) if kind_of(column.type) not in _NUMBERS]:
            raise InputError(
                f"{name} has no numbers in column {features.schema[odd[0]].name!r} from row "
                f"{start} on, unlike in its first rows. {SELECTING}"
            )
        return np.column_stack([_numbers(column) for column in columns])
    if width is not None and columns[0].null_count:  # A row without a vector is a row of gaps.
        known = columns[0].is_valid()
        rows = np.full((len(known), width), np.nan)
        if columns[0].null_count < len(known):
            found = as_rows(features.filter(known), name, start, width)
            rows[known.to_numpy(zero_copy_only=False)] = found
        return rows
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
    nullable = column.type in (pa.bool_(), pa.null())
    if pa.types.is_decimal(column.type) or (column.null_count and nullable):
        column = column.cast(pa.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _rows(features: pa.Table, name: str, width: int, start: int, stop: int) -> np.ndarray:
    return as_rows(features.slice(start, stop - start), name, start, width)


def _ids(column: pa.Table, name: str, start: int, stop: int) -> np.ndarray:
    return as_ids(id_values(column[start:stop], 0), name)


def _has_nulls(column: Any) -> bool:
    column = _plain(column)
    return bool(column.null_count) or (
        kind_of(column.type) == "vector" and _has_nulls(column.flatten())
    )

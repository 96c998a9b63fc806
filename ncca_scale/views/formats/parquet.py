"""A Parquet file or a folder of them. Tasks copy the row groups, in batches, to scratch."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import count, repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, table_shape
from ncca_scale.views.columns import SAMPLE_ROWS, Column, feature_roles, label_roles
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.folders import parts_of
from ncca_scale.views.levels import Levels, merged
from ncca_scale.views.locations import Location, is_folder, open_file
from ncca_scale.views.objects.arrow import (
    as_rows,
    describe,
    feature_names,
    first_row,
    id_values,
    kind_of,
    pandas_range,
    stream_labels,
    with_codes,
    with_pandas_index,
)
from ncca_scale.views.staging import Batch, Piece, as_ids, side_by_side, staged_view, write_pieces
from ncca_scale.views.table import PIECE_BYTES, reading

_JUDGED_COLUMNS = 1000
_TASK_BYTES = 2**26
_DECODER_BYTES = 2**22  # What reading one column holds at most: its pages and its dictionary.
_BAND_BYTES = 2**26


def read_view(location: Location, context: Context) -> View:
    files = _files(location, context)
    schema, columns, options = _head(files, context)
    roles = feature_roles(columns, options, location.member)
    fields = [schema[position] for position in roles.values]
    row_id = None if roles.id is None else schema[roles.id].name
    tasks: list[tuple[str, str, int, list[int]]] = []
    ranges, width = {}, len(fields)
    if kind_of(fields[0].type) == "vector":
        tables = (table for url in files for table in file_tables(url, [fields[0].name]))
        known = next((table for table in tables if table[0].null_count < len(table)), None)
        width = 1 if known is None else first_row(known, context.name).size
    for url in files:
        name = context.name if len(files) == 1 else f"{context.name}, file {_short(url, location)}"
        with reading(name), _open(url) as file:
            _check_same_columns(file.schema_arrow, schema, name)
            ranges[url] = pandas_range(file.schema_arrow, file.metadata.num_rows)
            tasks += [(url, name, *task) for task in _tasks(file.metadata, width)]
    table_shape(context.name, (len(tasks), width))
    numbered = row_id is None and None not in ranges.values()
    names = [field.name for field in fields]
    copy = _Copy(context.folder(), names, row_id, numbered, width, roles.levels)
    parts, levels = zip(*context.map(copy, list(enumerate(tasks))), strict=True)
    details = {"columns": feature_names(fields), "tabular": True, "levels": merged(levels)}
    return staged_view(context.name, copy.folder, parts, **details)


def open_labels(location: Location, context: Context) -> Labels:
    files = _files(location, context)
    schema, columns, options = _head(files, context)
    roles = label_roles(columns, options, location.member)
    requested = [schema[at].name for at in (*roles.values, roles.id) if at is not None]
    tables = (table for url in files for table in file_tables(url, list(dict.fromkeys(requested))))
    chosen = tuple(columns[at].name for at in roles.values)
    return stream_labels(tables, None, replace(options, labels=chosen))


def file_tables(url: str, columns: list[str] | None = None) -> Iterator[pa.Table]:
    """Yield a file's rows. The first one shows how many may be held at a time."""
    with _open(url) as file:
        first = next(file.iter_batches(1, columns=columns, use_threads=False), None)
        step = (
            1
            if first is None
            else min(2**14, 1 + PIECE_BYTES // max(1, first.get_total_buffer_size()))
        )
        for batch in file.iter_batches(step, columns=columns, use_threads=False):
            yield pa.Table.from_batches([batch])


def _short(url: str, location: Location) -> str:
    return url[len(posixpath.commonprefix([url, f"{location.url}/"]).rpartition("/")[0]) + 1 :]


def _files(location: Location, context: Context) -> list[str]:
    if not location.matches() and not is_folder(location.url):
        return [location.url]
    files = parts_of(location, context.name, context.warn)
    if keys := re.findall(r"([^/=]+)=[^/]*/", _short(files[0], location)):
        context.warn(
            f"{context.name} is partitioned by {listed(keys)}. Its rows are read folder by "
            "folder, not in their original order, and the partition keys are not features."
        )
    return files


@contextmanager
def _open(url: str) -> Iterator[pq.ParquetFile]:
    with open_file(url) as file:
        yield pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)


def _head(files: list[str], context: Context) -> tuple[pa.Schema, list[Column], Context]:
    """Return the schema, its columns, and a context that knows which of them pandas indexed by."""
    for url in files:
        with _open(url) as file:
            schema, n_rows = file.schema_arrow, file.metadata.num_rows
            text = [field.name for field in schema if kind_of(field.type) in ("text", "other")]
            batch = next(file.iter_batches(SAMPLE_ROWS, columns=text[:_JUDGED_COLUMNS]), None)
        if n_rows:
            break
    columns = describe(schema, pa.table({}) if batch is None else pa.Table.from_batches([batch]))
    return schema, *with_pandas_index(schema, columns, context)


def _check_same_columns(schema: pa.Schema, first: pa.Schema, name: str) -> None:
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{name} has columns with the same name. Rename them.")
    kinds, expected = (
        {(field.name, kind_of(field.type).replace("integer", "real")) for field in fields}
        for fields in (schema, first)
    )
    if different := sorted({key for key, _ in kinds ^ expected}):
        raise InputError(
            f"{name} differs from the first file in the columns {listed(different)}. "
            "Keep only the parts of one table in the folder."
        )


def _tasks(metadata: Any, width: int) -> Iterator[tuple[int, list[int]]]:
    """Yield runs of row groups, each with the number of its first row."""
    start, n_rows, groups = 0, 0, []
    for group in range(metadata.num_row_groups):
        groups.append(group)
        n_rows += metadata.row_group(group).num_rows
        if n_rows and (8 * n_rows * width >= _TASK_BYTES or group == metadata.num_row_groups - 1):
            yield start, groups
            start, n_rows, groups = start + n_rows, 0, []


@dataclass(frozen=True)
class _Copy:
    folder: str
    features: list[str]
    id: str | None
    numbered: bool  # Whether the ids are a range in the metadata.
    width: int
    levels: dict[int, Levels]

    def __call__(
        self, task: tuple[int, tuple[str, str, int, list[int]]]
    ) -> tuple[list[Piece], dict[int, Levels]]:
        part, (url, name, start, groups) = task
        with reading(name), _open(url) as file:
            own = replace(self, levels=deepcopy(self.levels))
            return write_pieces(
                self.folder, part, own._batches(file, name, start, groups)
            ), own.levels

    def _batches(self, file: Any, name: str, start: int, groups: list[int]) -> Iterator[Batch]:
        step = min(2**16, max(1, PIECE_BYTES // (8 * self.width)))

        def read(columns: list[str]) -> Iterator[Any]:
            batches = file.iter_batches(step, groups, columns, use_threads=False)
            return (batch.select(columns) for batch in _regular(batches, step))

        def band(first: int, last: int) -> Iterator[np.ndarray]:
            levels = {at - first: found for at, found in self.levels.items() if first <= at < last}
            for number, batch in enumerate(read(self.features[first:last])):
                yield as_rows(with_codes(batch, levels), name, start + number * step, self.width)

        tallest = max(file.metadata.row_group(group).num_rows for group in groups)
        at_once = max(1, _BAND_BYTES // min(_DECODER_BYTES, 16 * tallest))
        bands = [band(at, at + at_once) for at in range(0, len(self.features), at_once)]
        values = bands[0] if len(bands) == 1 else side_by_side(bands)
        ids: Iterable[Any] = repeat(None)
        if self.id is not None:
            ids = (id_values(batch, 0) for batch in read([self.id]))
        elif self.numbered:
            numbers: Any = pandas_range(file.schema_arrow, file.metadata.num_rows)
            ids = (numbers[first : first + step] for first in count(start, step))
        for rows, batch in zip(values, ids, strict=False):
            yield rows, None if batch is None else as_ids(batch[: len(rows)], name)


def _regular(batches: Iterator[pa.RecordBatch], step: int) -> Iterator[pa.Table]:
    """Cut at multiples of ``step``: pyarrow also cuts where a column's dictionary changes."""
    held = None
    for batch in batches:
        table = pa.Table.from_batches([batch])
        held = table if held is None else pa.concat_tables([held, table])
        while held is not None and held.num_rows >= step:
            yield held.slice(0, step)
            held = held.slice(step) if held.num_rows > step else None
    if held is not None and held.num_rows:
        yield held

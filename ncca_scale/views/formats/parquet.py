"""A Parquet file or a folder of them. Tasks copy the row groups, in batches, to scratch."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import check_finite, listed, table_shape
from ncca_scale.views.columns import SAMPLE_ROWS, Column, feature_roles, label_roles
from ncca_scale.views.locations import Location, is_folder, open_file
from ncca_scale.views.objects.arrow import (
    as_rows,
    describe,
    feature_names,
    kind_of,
    pandas_range,
    with_pandas_index,
)
from ncca_scale.views.staging import (
    Batch,
    Context,
    Labels,
    Piece,
    as_ids,
    side_by_side,
    staged_view,
    write_pieces,
)
from ncca_scale.views.table import PIECE_BYTES, reading

_TASK_BYTES = 2**26
_DECODER_BYTES = 2**22  # What reading one column holds at most: its pages and its dictionary.
_BAND_BYTES = 2**26


def parquet_files(url: str) -> list[str]:
    """Return the files of a folder in natural order, so that part 2 comes before part 10."""
    fs, path = storage.filesystem(url)
    names = [name[len(path) :].strip("/") for name in fs.find(path)]
    visible = [name for name in names if not re.search(r"(^|/)[._]", name)]
    found = [name for name in visible if name.endswith((".parquet", ".pq"))]
    found += [n for n in {*visible} - {*found} if storage.read_bytes(f"{url}/{n}", 0, 4) == b"PAR1"]
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [f"{url}/{name}" for name in found]


def read_view(location: Location, context: Context) -> View:
    files = _files(location, context)
    schema, columns, options = _head(files, context)
    roles = feature_roles(columns, options, location.member)
    fields = [schema[position] for position in roles.values]
    row_id = None if roles.id is None else schema[roles.id].name
    tasks: list[tuple[str, str, int, list[int]]] = []
    ranges, width = {}, len(fields)
    for url in files:
        name = context.name if len(files) == 1 else f"{context.name}, file {_short(url, location)}"
        with reading(name), _open(url) as file:
            _check_same_columns(file.schema_arrow, schema, name)
            ranges[url] = pandas_range(file.schema_arrow, file.metadata.num_rows)
            if not tasks and kind_of(fields[0].type) == "vector" and file.metadata.num_rows:
                first = next(file.iter_batches(1, columns=[fields[0].name]))
                width = as_rows(first, name, 0, None).shape[1]
            tasks += [(url, name, *task) for task in _tasks(file.metadata, width)]
    table_shape(context.name, (len(tasks), width))
    numbered = row_id is None and None not in ranges.values()
    copy = _Copy(context.folder(), [field.name for field in fields], row_id, numbered, width)
    parts, names = context.map(copy, list(enumerate(tasks))), feature_names(fields)
    return staged_view(context.name, copy.folder, parts, columns=names, tabular=True)


def open_labels(location: Location, context: Context) -> Labels:
    files = _files(location, context)
    schema, columns, options = _head(files, context)
    roles = label_roles(columns, options, location.member)

    wanted = [
        schema[position].name for position in (*roles.values, roles.id) if position is not None
    ]
    parts = []
    for url in files:
        with _open(url) as file:
            parts.append(file.read(wanted).to_pydict())
    labels, *ids = ([value for part in parts for value in part[key]] for key in wanted)
    return np.array(labels, object), as_ids(ids[0], context.name) if ids else None


def _short(url: str, location: Location) -> str:
    return url.removeprefix(location.url).strip("/")


def _files(location: Location, context: Context) -> list[str]:
    if not is_folder(location.url):
        return [location.url]
    files = parquet_files(location.url)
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
            batch = next(file.iter_batches(SAMPLE_ROWS, columns=text[:8]), None)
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

    def __call__(self, task: tuple[int, tuple[str, str, int, list[int]]]) -> list[Piece]:
        part, (url, name, start, groups) = task
        with reading(name), _open(url) as file:
            return write_pieces(self.folder, part, self._batches(file, name, start, groups))

    def _batches(self, file: Any, name: str, start: int, groups: list[int]) -> Iterator[Batch]:
        step = min(2**16, max(1, PIECE_BYTES // (8 * self.width)))

        def read(columns: list[str]) -> Iterator[Any]:
            batches = file.iter_batches(step, groups, columns, use_threads=False)
            return (batch.select(columns) for batch in _regular(batches, step))

        def band(columns: list[str]) -> Iterator[np.ndarray]:
            for number, batch in enumerate(read(columns)):
                yield as_rows(batch, name, start + number * step, self.width)

        tallest = max(file.metadata.row_group(group).num_rows for group in groups)
        at_once = max(1, _BAND_BYTES // min(_DECODER_BYTES, 16 * tallest))
        bands = [
            band(self.features[at : at + at_once]) for at in range(0, len(self.features), at_once)
        ]
        values = bands[0] if len(bands) == 1 else side_by_side(self.folder, bands)
        ids: Iterable[Any] = repeat(None)
        if self.id is not None:
            ids = (batch[0].to_pylist() for batch in read([self.id]))
        elif self.numbered:
            numbers: Any = pandas_range(file.schema_arrow, file.metadata.num_rows)
            ids = (numbers[first : first + step] for first in count(start, step))
        names, first = self.features if len(self.features) == self.width else None, start
        for rows, batch in zip(values, ids, strict=False):
            check_finite(name, rows, first, names)
            first += len(rows)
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

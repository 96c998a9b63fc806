"""The current snapshot of a Delta Lake table. Its own library reads the log."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ncca_scale import storage
from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.parquet import file_tables
from ncca_scale.views.locations import Location, natural
from ncca_scale.views.objects.arrow import stream_labels, stream_view

_UNDERSTOOD = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType"),
}


def read_view(location: Location, context: Context) -> View:
    table, files = _snapshot(location.url, context.name)
    view = stream_view(_tables(table, files), location.member, context)
    if view.ids is None and len(files) > 1:
        context.warn(
            f"{context.name} has no ids, and a Delta table's rows have no order. Its "
            f"{len(files):,} files were read in the order in which they were written, which an "
            "update or a compaction changes. Add a column of ids."
        )
    return view


def open_labels(location: Location, context: Context) -> Labels:
    return stream_labels(_tables(*_snapshot(location.url, context.name)), location.member, context)


def _snapshot(url: str, name: str) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Return the table, and the log's record of each of its files, oldest first."""
    table = require("deltalake", "delta", "Reading a Delta Lake table").DeltaTable(url)
    if unknown := set(table.protocol().reader_features or ()) - _UNDERSTOOD:
        raise InputError(
            f"{name} is a Delta Lake table with features that ncca-scale does not read: "
            f"{listed(sorted(unknown))}. Export its current snapshot as Parquet."
        )
    added = pa.table(table.get_add_actions(flatten=True))
    keys = [key for key in added.column_names if not key.startswith(("min.", "max.", "null_"))]
    records = added.select(keys).to_pylist()
    records.sort(key=lambda record: (record["modification_time"], natural(record["path"])))
    return table, {_located(url, record["path"]): record for record in records}


def _located(table: str, path: str) -> str:
    return storage.locate(unquote(path)) if "://" in path else f"{table}/{unquote(path)}"


def _tables(table: Any, files: dict[str, dict[str, Any]]) -> Iterator[pa.Table]:
    schema = pa.schema(table.schema().to_arrow())
    stored = {
        field.name: field.metadata.get("delta.columnMapping.physicalName", field.name)
        for field in table.schema().fields
    }
    masks = {}
    if "deletionVectors" in (table.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for path, mask in zip(
                batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
            ):
                masks[unquote(path).rpartition("/")[2]] = mask.values
    for url, record in files.items():
        done, mask = 0, masks.get(url.rpartition("/")[2], pa.array([], pa.bool_()))
        for part in file_tables(url):
            columns = []
            for field in schema:
                key = stored[field.name]
                value = record.get(f"partition.{field.name}", record.get(f"partition.{key}"))
                held = key in part.column_names and value is None
                column = part[key] if held else pa.repeat(pa.scalar(value, field.type), len(part))
                columns.append(
                    column if pa.types.is_nested(field.type) else column.cast(field.type)
                )
            kept = np.ones(len(part), bool)
            marked = mask[done : done + len(part)].to_numpy(zero_copy_only=False)
            kept[: len(marked)] = marked
            done += len(part)
            yield pa.table(columns, schema.names).filter(kept)

"""The current snapshot of a Delta Lake table, streamed by its own library."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ncca_scale import storage
from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.locations import Location, natural
from ncca_scale.views.objects.arrow import stream_labels, stream_view
from ncca_scale.views.parts import rearranged
from ncca_scale.views.table import PIECE_BYTES


def read_view(location: Location, context: Context) -> View:
    table, files = _snapshot(location.url, context.name)
    view = stream_view(_scan(table, files), location.member, context)
    if view.ids is None and len(files) > 1:
        context.warn(
            f"{context.name} has no ids, and a Delta table's rows have no order. Its "
            f"{len(files):,} files were read in the order of its log, which an update or a "
            "compaction changes. Add a column of ids."
        )
    return rearranged(view, _oldest_first(table, files, view.n_rows))


def open_labels(location: Location, context: Context) -> Labels:
    table, files = _snapshot(location.url, context.name)
    columns, ids = stream_labels(_scan(table, files), location.member, context)
    spans = _oldest_first(table, files, len(next(iter(columns.values()))))
    rows = np.concatenate([np.arange(*span) for span in spans])
    return {key: column[rows] for key, column in columns.items()}, ids if ids is None else ids[rows]


def _snapshot(url: str, name: str) -> tuple[Any, list[dict[str, Any]]]:
    """Return the table, and the log's record of each file, in the order of a scan."""
    deltalake = require("deltalake", "delta", "Reading a Delta Lake table")
    try:
        table = deltalake.DeltaTable(url, storage_options=_s3_options(url))
        added = pa.table(table.get_add_actions(flatten=True))
    except deltalake.exceptions.DeltaProtocolError as error:
        raise InputError(
            f"{name} is a Delta Lake table that deltalake does not read: {error}. Export its "
            "current snapshot as Parquet."
        ) from error
    keys = ["path", "modification_time", "size_bytes", "num_records"]
    return table, added.select(keys).to_pylist()


def _s3_options(url: str) -> dict[str, str] | None:
    """deltalake has an S3 client of its own. Give it the endpoint and keys that fsspec uses."""
    if not storage.is_s3(url):
        return None
    fs, _ = storage.filesystem(url)
    keys = {"access_key_id": fs.key, "secret_access_key": fs.secret, "session_token": fs.token}
    if "amazonaws.com" not in (endpoint := fs.s3.meta.endpoint_url):
        keys |= {"endpoint_url": endpoint, "allow_http": str(endpoint.startswith("http:")).lower()}
        keys["region"] = fs.s3.meta.region_name
    keys["skip_signature"] = "true" if fs.anon else None
    return {f"aws_{key}": value for key, value in keys.items() if value}


def _scan(table: Any, files: list[dict[str, Any]]) -> Iterator[pa.Table]:
    from deltalake import QueryBuilder

    schema = pa.schema(table.schema().to_arrow())
    stored = [file["size_bytes"] // file["num_records"] for file in files if file["num_records"]]
    batch_rows = min(2**13, 1 + PIECE_BYTES // max([8 * len(schema), *stored]))
    # One partition gives the files in turn, and the same order every time.
    settings = {"target_partitions": 1, "batch_size": max(64, batch_rows)}
    query = QueryBuilder({f"datafusion.execution.{k}": str(v) for k, v in settings.items()})
    stream = query.register("snapshot", table).execute("SELECT * FROM snapshot")
    for batch in pa.RecordBatchReader.from_stream(stream):  # Unlike the stream, it frees the GIL.
        yield pa.table(batch).cast(schema)


def _oldest_first(table: Any, files: list[dict[str, Any]], n_rows: int) -> list[tuple[int, int]]:
    """Return each file's span of the scan, which starts at the newest; without counts, one span."""
    counts = {unquote(file["path"]): file["num_records"] or 0 for file in files}
    if "deletionVectors" in (table.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for url, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                path = unquote(url.as_py())
                while path and path not in counts:
                    path = path.partition("/")[2]
                counts[path] = counts.get(path, 0) - kept.values.false_count
    bounds = np.cumsum([0, *counts.values()]).tolist()
    if bounds[-1] != n_rows or len(counts) != len(files):
        return [(0, n_rows)]
    ages = [(file["modification_time"], natural(file["path"])) for file in files]
    return [(bounds[at], bounds[at + 1]) for at in sorted(range(len(files)), key=ages.__getitem__)]

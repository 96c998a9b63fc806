"""Embeddings as Parquet or text: an ``id`` column if there are ids, then one for each component."""

import codecs
import json
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.outputs.blocks import MARK, Computed, Embedding, column_names
from ncca_scale.runtime.job import Job
from ncca_scale.views.locations import open_file
from ncca_scale.views.spreadsheet import protect

_KEY = b"ncca-scale"


def write_parquet(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    import pyarrow.parquet

    schema = _schema(embedding).with_metadata({_KEY: json.dumps(embedding.attributes)})
    with (
        closing(Computed(embedding, job)) as computed,
        storage.create(url, confirm) as file,
        pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=False) as writer,
    ):
        for values, ids in computed:
            writer.write_batch(_batch(schema, values, None if ids is None else ids.tolist()))


def is_our_parquet(url: str) -> bool:
    import pyarrow.parquet

    with open_file(url) as file:
        metadata = pyarrow.parquet.read_schema(file).metadata or {}
    return bool(json.loads(metadata[_KEY])["written_by"] == MARK)


def write_text(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    import pyarrow.csv

    schema, delimiter = _schema(embedding), _delimiter(url)
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    with closing(Computed(embedding, job)) as computed, storage.create(url, confirm) as file:
        if not computed.ascii_ids:
            file.write(codecs.BOM_UTF8)  # Without it, spreadsheets assume a legacy code page.
        file.write(f"{delimiter.join(schema.names)}\n".encode())
        for values, ids in computed:
            texts = None if ids is None else [protect(text) for text in ids.tolist()]
            pyarrow.csv.write_csv(_batch(schema, values, texts), file, options)


def is_our_text(url: str) -> bool:
    with open_file(url) as file:
        header = file.read(2**20).partition(b"\n")[0].decode("utf-8-sig")
    names = header.removeprefix(f"id{_delimiter(url)}").split(_delimiter(url))
    return names == column_names(len(names))


def _delimiter(url: str) -> str:
    return "\t" if url.lower().endswith(".tsv") else ","


def _schema(embedding: Embedding) -> Any:
    import pyarrow

    ids = [("id", pyarrow.string())] if embedding.has_ids else []
    return pyarrow.schema(ids + [(name, pyarrow.float32()) for name in embedding.columns])


def _batch(schema: Any, values: np.ndarray, ids: list[str] | None) -> Any:
    import pyarrow

    columns = list(np.ascontiguousarray(values.T))
    return pyarrow.record_batch(columns if ids is None else [ids, *columns], schema=schema)

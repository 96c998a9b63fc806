"""Results as Parquet or text: an ``id`` column if there are ids, then one for each value."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.outputs.blocks import MARK, Computed, Embedding, column_names
from ncca_scale.runtime.job import Job
from ncca_scale.views.locations import open_file
from ncca_scale.views.spreadsheet import protect

_KEY = b"ncca-scale"
# Text has no place for a mark, and a prediction's names are the user's own. So the first name is
# quoted without need, and a later word is not, which is how no other program writes a header.
_MARKED_HEADER = re.compile(r'"[^",\t]+"(?=[,\t]).*[,\t](\'|[^\W\d])[^",\t]*([,\t].*)?')

Batches = Iterable[Sequence[np.ndarray]]
Confirm = Callable[[], None]


def write_parquet(url: str, embedding: Embedding, job: Job, confirm: Confirm) -> None:
    with closing(Computed(embedding, job)) as computed:
        stream_parquet(url, _names(embedding), _columns(computed), embedding.attributes, confirm)


def stream_parquet(
    url: str, names: Sequence[str], batches: Batches, attributes: Any, confirm: Confirm
) -> None:
    import pyarrow.parquet

    records = (_record(names, columns, str) for columns in batches)
    first = next(records)
    schema = first.schema.with_metadata({_KEY: json.dumps(attributes)})
    with (
        storage.create(url, confirm) as file,
        pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=False) as writer,
    ):
        for record in chain([first], records):
            writer.write_batch(record)


def parquet_attributes(url: str) -> dict[str, Any]:
    import pyarrow.parquet

    with open_file(url) as file:
        metadata = pyarrow.parquet.read_schema(file).metadata or {}
    return dict(json.loads(metadata[_KEY]))


def is_our_parquet(url: str) -> bool:
    return bool(parquet_attributes(url)["written_by"] == MARK)


def write_text(url: str, embedding: Embedding, job: Job, confirm: Confirm) -> None:
    with closing(Computed(embedding, job)) as computed:
        stream_text(url, _names(embedding), _columns(computed), computed.ascii_ids, confirm)


def stream_text(
    url: str, names: Sequence[str], batches: Batches, is_ascii: bool | None, confirm: Confirm
) -> None:
    """With ``is_ascii`` None, the first batch's text stands for all."""
    import pyarrow.csv

    delimiter, batches = _delimiter(url), iter(batches)
    first = next(batches)
    if is_ascii is None:
        is_ascii = all("".join(each).isascii() for each in first if each.dtype.kind in "UTO")
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    header = delimiter.join(names if _are_components(names) else _marked(names, delimiter))
    with storage.create(url, confirm) as file:
        if not (is_ascii and header.isascii()):
            file.write(codecs.BOM_UTF8)  # Without it, spreadsheets assume a legacy code page.
        file.write(f"{header}\n".encode())
        for columns in chain([first], batches):
            pyarrow.csv.write_csv(_record(names, columns, protect), file, options)


def is_our_text(url: str) -> bool:
    with open_file(url) as file:
        header = file.read(2**22).partition(b"\n")[0].decode("utf-8-sig")
    return _are_components(header.split(_delimiter(url))) or bool(_MARKED_HEADER.fullmatch(header))


def _are_components(names: Sequence[str]) -> bool:
    rest = list(names[names[0] == "id" :])
    return rest in (column_names(len(rest)), ["pair_score"]) and bool(rest)


def _marked(names: Sequence[str], delimiter: str) -> Iterator[str]:
    for at, name in enumerate(names):
        name = protect(name, header=True)
        quoted = at == 0 or any(sign in name for sign in f'"\r\n{delimiter}')
        yield '"{}"'.format(name.replace('"', '""')) if quoted else name


def _delimiter(url: str) -> str:
    return "\t" if url.lower().endswith(".tsv") else ","


def _names(embedding: Embedding) -> list[str]:
    names = embedding.columns
    return ["row_id" if "id" in names else "id", *names] if embedding.has_ids else names


def _columns(computed: Computed) -> Batches:
    for values, ids in computed:
        yield [*([] if ids is None else [ids]), *np.ascontiguousarray(values.T)]


def _record(names: Sequence[str], columns: Sequence[np.ndarray], text: Callable[[str], str]) -> Any:
    import pyarrow

    arrays = [[*map(text, c.tolist())] if c.dtype.kind in "UTO" else c for c in columns]
    return pyarrow.record_batch(arrays, names=list(names))

"""JSON Lines: an object or an array on each line. An inner object's keys become ``outer.inner``."""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed
from ncca_scale.views.columns import SAMPLE_ROWS
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.text_lines import read_lines
from ncca_scale.views.limits import (
    MAX_JOINED_NAME_CHARACTERS,
    MAX_LINE_CHARACTERS,
    MAX_TEXT_COLUMNS,
)
from ncca_scale.views.locations import Location
from ncca_scale.views.numerals import is_absent, is_plain_number
from ncca_scale.views.objects.arrow import stream_labels, stream_view
from ncca_scale.views.staging import as_texts

_BATCH_CHARACTERS = 2**21
_BATCH_CELLS = 2**19

Record = dict[str, Any]


def read_view(location: Location, context: Context) -> View:
    return stream_view(_tables(location.url, context), location.member, context)


def open_labels(location: Location, context: Context) -> Labels:
    return stream_labels(_tables(location.url, context), location.member, context)


def _tables(url: str, context: Context) -> Iterator[pa.Table]:
    """The first batch decides the columns, and each column's first value its kind."""
    kinds: dict[str, str | None] = {}
    late: set[str] = set()
    for batch in _batches(url, context):
        keys = dict.fromkeys(key for record in batch.values() for key in record)
        kinds = kinds or dict.fromkeys(keys)
        if not late and (late := keys.keys() - kinds.keys()):
            context.warn(
                f"{context.name}: the keys {listed(sorted(late))} are not in its first lines, and "
                "were left out. To use them, put them in every line, as null if need be."
            )
        columns = {}
        for key in kinds:
            cells = {number: record.get(key) for number, record in batch.items()}
            kinds[key] = kinds[key] or _kind(list(cells.values()))
            columns[key] = _column(cells, kinds[key], key, context.name)
        yield pa.table(columns)


def _batches(url: str, context: Context) -> Iterator[dict[int, Record]]:
    """Yield records by the numbers of their lines."""
    batch, keys, size = dict[int, Record](), set[str](), 0
    flattener = _Flattener(context.name)
    decoder = json.JSONDecoder(object_pairs_hook=flattener)
    with closing(read_lines(url, context.name, context.options.encoding, context.warn)) as lines:
        for number, line in enumerate(lines, 1):
            if line := line.strip().lstrip("\x1e"):
                flattener.characters = 0
                batch[number] = _record(decoder, line, number, context.name)
                keys.update(batch[number])
                size += len(line) + flattener.characters
            if len(keys) > MAX_TEXT_COLUMNS:
                raise InputError(
                    f"{context.name} has more than {MAX_TEXT_COLUMNS:,} keys, the limit for text. "
                    "Put the numbers of each line in one array."
                )
            if size >= _BATCH_CHARACTERS or len(batch) * len(keys) >= _BATCH_CELLS:
                yield batch
                batch, size = {}, 0
    if batch:
        yield batch


def _record(decoder: json.JSONDecoder, line: str, number: int, name: str) -> Record:
    try:
        value = decoder.decode(line)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        reason = str(error)
        if isinstance(error, json.JSONDecodeError):
            reason = f"{error.msg} at character {error.pos + 1}"
        raise InputError(
            f"Line {number} of {name} is not one JSON value: {reason}. JSON Lines has a whole "
            "object on each line, as to_json(orient='records', lines=True) writes in pandas."
        ) from error
    if isinstance(value, dict):
        return value
    if isinstance(value, list) and not (number == 1 and value and isinstance(value[0], dict)):
        return {"values": value}
    raise InputError(
        f"Line {number} of {name} is not one sample's object or array: it begins {line[:40]!r}. "
        "If the file is one JSON document, save it as JSON Lines."
    )


@dataclass
class _Flattener:
    """Joins keys. Each name repeats its outer key, so their size is checked before they exist."""

    name: str
    characters: int = 0  # Joined for this line.

    def __call__(self, pairs: list[tuple[str, Any]]) -> Record:
        record, count = {}, 0
        for key, value in pairs:
            inner = self._joined(key, value) if type(value) is dict else {key: value}
            record.update(inner)
            count += len(inner)
        if len(record) < count:
            raise ValueError("an object has the same key twice")
        return record

    def _joined(self, outer: str, inner: Record) -> Record:
        lengths = [len(outer) + 1 + len(key) for key in inner]
        self.characters += sum(lengths)
        longest = max(lengths, default=0)
        if longest > MAX_JOINED_NAME_CHARACTERS or self.characters > MAX_LINE_CHARACTERS:
            raise InputError(
                f"In {self.name}, the outer.inner names under {listed([outer])} are past the limit "
                f"of {MAX_JOINED_NAME_CHARACTERS:,} characters each, or {MAX_LINE_CHARACTERS:,} in "
                "a line. Shorten the keys."
            )
        return {f"{outer}.{key}": value for key, value in inner.items()}


def _kind(values: list[Any]) -> str | None:
    known = [v for v in values if v is not None and not (type(v) is str and is_absent(v))]
    if not known:
        return None
    if isinstance(known[0], list):
        inner = next((value for value in known if value), [0])
        while isinstance(inner, list) and inner:
            inner = next((item for item in inner if item is not None), 0)
        return "vector" if isinstance(inner, int | float) else "other"
    texts = [value for value in known[:SAMPLE_ROWS] if type(value) is str]
    # Quoted numbers are numbers, unless they are spelled as only an id would be.
    return "number" if all(map(is_plain_number, texts)) else "text"


def _column(cells: dict[int, Any], kind: str | None, key: str, name: str) -> pa.Array:
    values = list(cells.values())
    if kind is None:
        return pa.nulls(len(values))
    if kind == "other":  # Lists of words or of objects, which are never features.
        return pa.nulls(len(values), pa.list_(pa.string()))
    if kind == "text":
        return pa.array(
            [text.encode(errors="replace").decode() or None for text in as_texts(values)]
        )
    convert, usual = (
        (_vectors, "an array of numbers") if kind == "vector" else (_numbers, "a number")
    )
    try:
        return convert(values)
    except (ValueError, TypeError, OverflowError):
        first = next(value for value in values if value is not None)
        for number, value in cells.items():
            try:
                convert([first, value])
            except (ValueError, TypeError, OverflowError):
                raise InputError(
                    f"{name} has {json.dumps(value)[:60]} at line {number}, key {key!r}, where "
                    f"other lines have {usual}. Correct it, or make it null."
                ) from None
        raise


def _vectors(values: list[Any]) -> pa.Array:
    array = pa.array(values)
    inner = array.type
    while pa.types.is_list(inner):
        inner = inner.value_type
    if (
        pa.types.is_string(inner)
        or pa.types.is_struct(inner)
        or (inner is array.type and inner != pa.null())
    ):
        raise TypeError
    return array


def _numbers(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values))
    if list in kinds:
        raise TypeError
    if str in kinds:
        values = [_unquoted(value) if type(value) is str else value for value in values]
        kinds = set(map(type, values))
    if kinds <= {int, type(None)} and int in kinds:
        try:
            return pa.array(values, pa.int64())
        except OverflowError:
            return pa.array(values, pa.decimal256(76))  # Long ids must not be rounded.
    return pa.array(np.array(values, np.float64))


def _unquoted(text: str) -> Any:
    if not is_absent(text) and not is_plain_number(text):
        raise ValueError
    return None if is_absent(text) else json.loads(text)

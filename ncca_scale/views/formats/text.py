"""CSV and TSV files, parsed once in batches into the scratch folder."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import chain, islice

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.columns import Column, Kind, Roles, feature_roles, given_names, label_roles
from ncca_scale.views.formats.text_cells import Cells
from ncca_scale.views.formats.text_layout import HEADER_FIX, find_layout
from ncca_scale.views.formats.text_lines import read_lines
from ncca_scale.views.formats.text_records import Record, find_delimiter, read_records
from ncca_scale.views.locations import Location
from ncca_scale.views.numerals import (
    Spelling,
    is_integer,
    is_missing,
    is_number,
    is_word,
)
from ncca_scale.views.spreadsheet import unprotect
from ncca_scale.views.staging import Batch, Context, Labels, as_ids, stage

_SAMPLE_LINES = (12, 300)
_SAMPLE_CHARACTERS = 2**18
_BATCH_CHARACTERS = 2**22
_BATCH_LINES = 2**16
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def read_view(location: Location, context: Context) -> View:
    with _open(location, context) as text:
        roles = feature_roles(text.columns, context, location.member)
        names = [text.columns[column].name for column in roles.values]
        columns = given_names(names) if text.named else None
        return stage(context, _Parser(text, roles).batches(), columns=columns, tabular=True)


def open_labels(location: Location, context: Context) -> Labels:
    with _open(location, context) as text:
        roles = label_roles(text.columns, context, location.member)
        parser, position = _Parser(text, roles), text.positions[roles.values[0]]
        labels, ids = [], []
        for record in read_records(text.lines, text.delimiter, context.name, text.skipped):
            if parser.is_sample(record):
                if not record.at(position):
                    raise parser.error(record, position, "Fill in the label.")
                labels.append(record.at(position))
                ids.append(parser.id_of(record))
    row_ids = None if roles.id is None else as_ids(ids, context.name)
    with suppress(ValueError):
        parsed = {label: parser.spelling.parse(label) for label in set(labels)}
        if all(map(is_integer, parsed)):
            return np.array([int(label) for label in labels]), row_ids
        return np.array([parsed[label] for label in labels]), row_ids
    return np.array(labels), row_ids


@contextmanager
def _open(location: Location, context: Context) -> Iterator["_Text"]:
    lines = read_lines(location.url, context.name, context.options.encoding, context.warn)
    with closing(lines):
        yield _Text(lines, context)


class _Text:
    """A table whose head has been judged. ``lines`` go on from its first sample."""

    def __init__(self, lines: Iterator[str], context: Context) -> None:
        self.context = context
        head = _take(lines, _SAMPLE_LINES[0], math.inf)
        head += _take(lines, _SAMPLE_LINES[1], _SAMPLE_CHARACTERS)
        self.delimiter = find_delimiter(head or [""], context.options)
        records = read_records(head, self.delimiter, context.name, 0)
        layout = find_layout(records, self.delimiter, context)
        self.rows, self.positions = layout.rows, layout.positions
        self.named = layout.names is not None
        names = layout.names or [str(position + 1) for position in self.positions]
        self.columns = list(map(self._column, self.positions, names))
        self.skipped = self.rows[0].after
        self.lines = chain(head[self.skipped :], lines)

    def _column(self, position: int, name: str) -> Column:
        cells = [row.at(position) for row in self.rows if row.at(position)]
        words = [row for row in self.rows if is_word(row.at(position))]
        if 2 * len(words) > len(cells):
            example = f"row {words[0].row} has {words[0].at(position)[:60]!r}"
            return Column(name, "text", example, len(set(cells)) == len(cells))
        kind: Kind = "integer" if all(map(is_integer, cells)) else "real"
        return Column(name, kind)


class _Parser:
    def __init__(self, text: _Text, roles: Roles) -> None:
        self.text, self.name = text, text.context.name
        self.features = [text.positions[column] for column in roles.values]
        self.id = None if roles.id is None else text.positions[roles.id]
        self.used = dict(zip(text.positions, text.columns, strict=True))
        cells = ([row.at(position) for row in text.rows] for position in self.features)
        self.spelling = Spelling.detect(cells, text.delimiter, text.context.options.decimal)

    def batches(self) -> Iterator[Batch]:
        done, last_id = self.text.skipped, ""
        while lines := _take(self.text.lines, _BATCH_LINES, _BATCH_CHARACTERS):
            rows, ids = self._plain_batch(lines) or self._careful_batch(lines, done)
            done += len(lines)
            last_id = ids[-1] if ids else last_id
            yield rows, None if self.id is None else as_ids(ids, self.name)
        if last_id.lower() in _SUMMARIES:
            self.text.context.warn(
                f"{self.name} ends with a row called {last_id!r}, which was read as a sample. "
                "If it sums up the others, delete it."
            )

    def is_sample(self, record: Record) -> bool:
        """Skip empty rows and comments, and refuse a row with cells outside the columns."""
        if not record.filled or (record.filled == 1 and record.cells[0].startswith("# ")):
            return False
        if record.filled > sum(bool(record.at(position)) for position in self.used):
            stray = next(p for p, cell in enumerate(record.cells) if cell and p not in self.used)
            raise self.error(
                record,
                stray,
                f"That is outside the table's {len(self.used)} columns: look for a missing "
                "column name, or for a delimiter inside a cell that is not quoted.",
            )
        return True

    def id_of(self, record: Record) -> str:
        if self.id is None:
            return ""
        if not record.at(self.id):
            raise self.error(record, self.id, "Give every row an id.")
        return unprotect(record.at(self.id))

    def error(self, record: Record, position: int, fix: str) -> InputError:
        cell = record.at(position)
        found = repr(cell[:60]) if cell else "an empty cell"
        if position >= len(record.cells):
            found = "no cell"
        column = f"column {position + 1}"
        if self.text.named and position in self.used:
            column += f" ({self.used[position].name!r})"
        if record.after == self.text.skipped and not self.text.named:
            fix += f" If that row holds the column names, {HEADER_FIX}."
        return InputError(
            f"{self.name} has {found} at row {record.row}, {column}, counting from 1 at the top "
            f"of the file. {fix}"
        )

    def _careful_batch(self, lines: list[str], done: int) -> tuple[np.ndarray, list[str]]:
        rows, ids = np.empty((len(lines), len(self.features))), list[str]()
        for record in read_records(self._completed(lines), self.text.delimiter, self.name, done):
            # In a table of one column, writers mark a missing value with a pair of quotes.
            lone_gap = len(self.used) == 1 and lines[record.after - done].strip() == '""'
            if lone_gap or self.is_sample(record):
                rows[len(ids)] = [self._value(record, position) for position in self.features]
                ids.append(self.id_of(record))
            if record.end - done >= len(lines):
                break
        return rows[: len(ids)], ids

    def _completed(self, lines: list[str]) -> Iterator[str]:
        """Yield ``lines``, and add to them what a quoted cell that spans their end asks for."""
        yield from lines
        for line in self.text.lines:
            lines.append(line)
            yield line

    def _value(self, record: Record, position: int) -> float:
        cell = record.at(position)
        try:
            value = self.spelling.parse(cell)
        except ValueError as error:
            fix = str(error)
            if is_missing(cell) or "inf" in cell.lower()[:4]:
                what = "NaN (a missing value)" if is_missing(cell) else "infinity"
                fix = f"That is {what}: fill in the value or drop the row from both views."
            elif position == self.text.positions[0] and self.id is None and not is_number(cell):
                fix += " If the column names the rows, pass --id-column (ReadOptions.id_column)."
            raise self.error(record, position, fix) from None
        if math.isinf(value):
            raise self.error(record, position, "That is too large for a 64-bit float.")
        return value

    def _plain_batch(self, lines: list[str]) -> tuple[np.ndarray, list[str]] | None:
        """Parse with Arrow, which is far faster; None if anything is out of the way."""
        delimiter, decimal, first = self.text.delimiter, self.spelling.decimal, self.text.rows[0]
        width = first.filled if delimiter == " " else len(first.cells)
        if (
            not decimal
            or width <= max(self.used)
            or not (cells := Cells.of(lines, delimiter, width))
        ):
            return None
        rows = cells.numbers(self.features, decimal)
        ids = [] if self.id is None else cells.texts([self.id])
        unused = cells.texts([position for position in range(width) if position not in self.used])
        if rows is None or any(unused) or not all(ids) or '"' in "".join(ids):
            return None
        return rows, list(map(unprotect, ids))


def _take(lines: Iterator[str], most_lines: int, most_characters: float) -> list[str]:
    taken, size = [], 0
    for line in islice(lines, most_lines):
        taken.append(line)
        size += len(line)
        if size >= most_characters:
            break
    return taken

"""CSV and TSV files, parsed once in batches into blocks."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import chain, islice

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.columns import Column, Kind, Roles, explicit_names, feature_roles, label_roles
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.text_cells import Cells
from ncca_scale.views.formats.text_layout import HEADER_FIX, find_layout
from ncca_scale.views.formats.text_lines import read_lines
from ncca_scale.views.formats.text_records import Record, find_delimiter, read_records
from ncca_scale.views.locations import Location
from ncca_scale.views.numerals import (
    Spelling,
    is_absent,
    is_integer,
    is_missing,
    is_number,
    is_word,
)
from ncca_scale.views.spreadsheet import unprotect
from ncca_scale.views.staging import Batch, as_ids, stage

_SAMPLE_LINES = (12, 300)
_SAMPLE_CHARACTERS = 2**18
_BATCH_CHARACTERS = 2**22
_BATCH_LINES = 2**16
_MOST_PLACES = 256  # Columns whose first gap is remembered, for a message.
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def read_view(location: Location, context: Context) -> View:
    with _open(location, context) as text:
        return text_view(text, location.member)


def open_labels(location: Location, context: Context) -> Labels:
    with _open(location, context) as text:
        return text_labels(text, location.member)


def text_view(text: "Text", selection: str | None) -> View:
    roles = feature_roles(text.columns, text.context, selection)
    names = [text.columns[column].name for column in roles.values]
    columns, parser = explicit_names(names) if text.named else None, _Parser(text, roles)
    found = {"levels": roles.levels, "gaps": parser.gaps}  # Filled in as the batches are read.
    return stage(text.context, parser.batches(), columns=columns, tabular=True, **found)


def text_labels(text: "Text", selection: str | None) -> Labels:
    roles = label_roles(text.columns, text.context, selection)
    parser, ids = _Parser(text, roles), []
    columns = {text.columns[column].name: list[str]() for column in roles.values}
    for record in read_records(text.lines, text.delimiter, text.context.name, text.skipped):
        if parser.is_sample(record):
            for cells, position in zip(columns.values(), parser.features, strict=False):
                cells.append(record.at(position))
            ids.append(parser.id_of(record))
    labels = {name: _labels(cells, parser.spelling) for name, cells in columns.items()}
    return labels, None if roles.id is None else as_ids(ids, text.context.name)


def _labels(cells: list[str], spelling: Spelling) -> np.ndarray:
    with suppress(ValueError):
        parsed = {cell: np.nan if is_missing(cell) else spelling.parse(cell) for cell in set(cells)}
        if all(map(is_integer, parsed)):
            return np.array([int(cell) for cell in cells])
        return np.array([parsed[cell] for cell in cells])
    return np.array(cells)


@contextmanager
def _open(location: Location, context: Context) -> Iterator["Text"]:
    lines = read_lines(location.url, context.name, context.options.encoding, context.warn)
    with closing(lines):
        yield Text(lines, context)


class Text:
    """A table whose head has been judged. ``lines`` go on from its first sample.

    The rows of a sheet end at their last value, and its numbers have a decimal point.
    """

    def __init__(self, lines: Iterator[str], context: Context, from_sheet: bool = False) -> None:
        self.context, self.from_sheet = context, from_sheet
        head = _take(lines, _SAMPLE_LINES[0], math.inf)
        head += _take(lines, _SAMPLE_LINES[1], _SAMPLE_CHARACTERS)
        self.delimiter = find_delimiter(head or [""], context.options)
        records = list(read_records(head, self.delimiter, context.name, 0))
        if from_sheet:
            width = max((len(record.cells) for record in records), default=0)
            for record in records:
                record.cells.extend([""] * (width - len(record.cells)))
        layout = find_layout(records, self.delimiter, context)
        self.rows, self.positions = layout.rows, layout.positions
        self.named = layout.names is not None
        names = layout.names or [str(position + 1) for position in self.positions]
        self.columns = list(map(self._column, self.positions, names))
        self.skipped = self.rows[0].after
        self.lines = chain(head[self.skipped :], lines)

    def _column(self, position: int, name: str) -> Column:
        cells = [row.at(position) for row in self.rows if not is_missing(row.at(position))]
        words = [row for row in self.rows if is_word(row.at(position))]
        if 2 * len(words) > len(cells):
            example = f"row {words[0].row} has {words[0].at(position)[:60]!r}"
            return Column(name, "text", example, len(set(cells)) == len(cells), wordy=True)
        kind: Kind = "integer" if all(map(is_integer, cells)) else "real"
        return Column(name, kind)


class _Parser:
    def __init__(self, text: Text, roles: Roles) -> None:
        self.text, self.name = text, text.context.name
        self.features = [text.positions[column] for column in roles.values]
        self.id = None if roles.id is None else text.positions[roles.id]
        self.used = dict(zip(text.positions, text.columns, strict=True))
        self.levels, self.gaps = roles.levels, dict[int, str]()
        self.numeric = [at for at in range(len(self.features)) if at not in self.levels]
        cells = ([row.at(self.features[at]) for row in text.rows] for at in self.numeric)
        self.spelling = Spelling.detect(cells, text.delimiter, text.context.options.decimal)
        if text.from_sheet and text.context.options.decimal is None:
            self.spelling = Spelling(".", False)
        self.keeps_gaps = text.context.options.missing != "error"
        self.blank_rows = 0  # Since the last sample.

    def batches(self) -> Iterator[Batch]:
        done, last_id = self.text.skipped, ""
        while lines := _take(self.text.lines, _BATCH_LINES, _BATCH_CHARACTERS):
            rows, ids = self._plain_batch(lines, done) or self._careful_batch(lines, done)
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
        if record.after == self.text.skipped and not self.text.named:
            fix += f" If that row holds the column names, {HEADER_FIX}."
        return InputError(f"{self._place(record, position)} {fix}")

    def _place(self, record: Record, position: int) -> str:
        cell = record.at(position)
        found = repr(cell[:60]) if cell else "an empty cell"
        if position >= len(record.cells) and not self.text.from_sheet:
            found = "no cell"
        column = f"column {position + 1}"
        if self.text.named and position in self.used:
            column += f" ({self.used[position].name!r})"
        return (
            f"{self.name} has {found} at row {record.row}, {column}, counting from 1 at the top "
            f"of the {'sheet' if self.text.from_sheet else 'file'}."
        )

    def _careful_batch(self, lines: list[str], done: int) -> tuple[np.ndarray, list[str]]:
        rows, ids, width = list[np.ndarray](), list[str](), len(self.features)
        for record in read_records(self._completed(lines), self.text.delimiter, self.name, done):
            # In a table of one column, writers mark a missing value with a pair of quotes.
            lone_gap = len(self.used) == 1 and lines[record.after - done].strip() == '""'
            if lone_gap or self.is_sample(record):
                rows += [np.full(width, np.nan)] * self.blank_rows
                rows.append(np.array([self._value(record, at) for at in range(width)]))
                ids.append(self.id_of(record))
                self.blank_rows = 0
            elif self.keeps_gaps and self.id is None and not record.filled:
                # Between samples, a row of empty cells is a sample too, or later ones would shift.
                self.blank_rows += self.text.from_sheet or len(record.cells) >= len(self.used) > 1
            if record.end - done >= len(lines):
                break
        return np.array(rows).reshape(len(rows), width), ids

    def _completed(self, lines: list[str]) -> Iterator[str]:
        """Yield ``lines``, and add to them what a quoted cell that spans their end asks for."""
        yield from lines
        for line in self.text.lines:
            lines.append(line)
            yield line

    def _gap(self, record: Record, at: int) -> float:
        if not self.keeps_gaps and at not in self.gaps and len(self.gaps) < _MOST_PLACES:
            self.gaps[at] = self._place(record, self.features[at])
        return np.nan

    def _value(self, record: Record, at: int) -> float:
        position = self.features[at]
        cell = record.at(position)
        if position >= len(record.cells) and not self.text.from_sheet:
            raise self.error(record, position, "The row is cut short: give it all its cells.")
        if is_absent(cell) if at in self.levels else is_missing(cell):
            return self._gap(record, at)
        if at in self.levels:
            return float(self.levels[at].encode([cell])[0])
        try:
            value = self.spelling.parse(cell)
        except ValueError as error:
            fix = str(error)
            if "inf" in cell.lower()[:4]:
                fix = "That is infinity: correct the value."
            elif position == self.text.positions[0] and self.id is None and not is_number(cell):
                fix += " If the column names the rows, pass --id-column (ReadOptions.id_column)."
            raise self.error(record, position, fix) from None
        if math.isinf(value):
            raise self.error(record, position, "That is too large for a 64-bit float.")
        return value

    def _plain_batch(self, lines: list[str], done: int) -> tuple[np.ndarray, list[str]] | None:
        """Parse with Arrow, which is far faster; None if anything is out of the way."""
        delimiter, decimal, first = self.text.delimiter, self.spelling.decimal, self.text.rows[0]
        width = first.filled if delimiter == " " else len(first.cells)
        if (
            not decimal
            or self.blank_rows
            or width <= max(self.used)
            or not (cells := Cells.of(lines, delimiter, width))
        ):
            return None
        numbers = cells.numbers([self.features[at] for at in self.numeric], decimal)
        ids = [] if self.id is None else cells.texts([self.id])
        unused = cells.texts([position for position in range(width) if position not in self.used])
        words = {at: cells.texts([self.features[at]]) for at in self.levels}
        quoted = '"' in "".join(chain(ids, *words.values()))
        if numbers is None or any(unused) or not all(ids) or quoted:
            return None
        rows = np.empty((len(numbers), len(self.features))) if words else numbers
        if words:
            rows[:, self.numeric] = numbers
        for at, texts in words.items():
            rows[:, at] = self.levels[at].encode(["" if is_absent(t) else t for t in texts])
        gaps = np.isnan(rows)
        skipped = len(rows) < len(lines)
        if gaps.all(axis=1).any() or (skipped and self.keeps_gaps and self.id is None):
            return None  # Some rows may be blank.
        kept = (
            [at for at, line in enumerate(lines) if line.strip()] if skipped else range(len(lines))
        )
        for at in np.flatnonzero(gaps.any(axis=0)).tolist():
            if not self.keeps_gaps and at not in self.gaps and len(self.gaps) < _MOST_PLACES:
                row = kept[int(gaps[:, at].argmax())]
                self._gap(next(read_records(lines[row : row + 1], delimiter, "", done + row)), at)
        return rows, list(map(unprotect, ids))


def _take(lines: Iterator[str], most_lines: int, most_characters: float) -> list[str]:
    taken, size = [], 0
    for line in islice(lines, most_lines):
        taken.append(line)
        size += len(line)
        if size >= most_characters:
            break
    return taken

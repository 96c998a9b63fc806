"""Where a text table's header and rows are, judged from its first records."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ncca_scale.errors import InputError
from ncca_scale.views.checks import NoRowsError, listed
from ncca_scale.views.columns import is_numbering, names_rows
from ncca_scale.views.context import Context
from ncca_scale.views.formats.text_records import Record
from ncca_scale.views.limits import MAX_TEXT_COLUMNS
from ncca_scale.views.numerals import is_integer, is_missing, is_number, is_word
from ncca_scale.views.spreadsheet import unprotect

HEADER_FIX = "pass --header or --no-header (ReadOptions.header)"
_SCALE_CELLS = 8  # So many measurements are in order by chance once in 20,000 rows.
_NUMBERING_CELLS = 5
_JUDGED_ROWS = 10
_RENAMED = re.compile(r"\b0\.1\b")  # What pandas makes of a second column 0.
_DASHES = {"-", "--"}
_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Layout:
    """``names`` go with ``positions``, the cells in use. ``rows`` are the first data records."""

    positions: list[int]
    names: list[str] | None
    rows: list[Record]


def find_layout(head: Iterable[Record], delimiter: str, context: Context) -> Layout:
    records = []
    for record in head:
        if record.filled > MAX_TEXT_COLUMNS:
            raise InputError(
                f"{context.name} has {record.filled:,} columns, and the limit for text is "
                f"{MAX_TEXT_COLUMNS:,}. Check that its rows are the samples, or use a binary "
                "format."
            )
        if record.filled:
            records.append(record)
    if not records:
        raise NoRowsError.of(context.name)
    sample = _Sample(records, context)
    header, start = sample.split()
    rows = records[start:]
    if not rows:
        raise NoRowsError(f"{context.name} is empty: it has a header and no rows.")
    if header is None:
        sample.check_titles(records[:start], delimiter)
        # A stray cell in a few rows is an error in those rows, not a column that the others lack.
        counts = Counter(p for row in rows for p, cell in enumerate(row.cells) if cell)
        usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
        positions = sorted(position for position in counts if position < usual)
        if gaps := [a + 2 for a, b in pairwise(positions) if b > a + 1]:
            context.warn(f"{context.name}: column {gaps[0]} is empty, and was left out.")
        return Layout(positions, None, rows)
    if rows[1:] and _is_units(rows[0]) and not any(_DASHES & {*row.cells} for row in rows[1:]):
        sample.report_skipped([rows.pop(0)])
    names = [unprotect(name, header=True) for name in sample.names(header, rows)]
    used = {p for cells in (names, *(row.cells for row in rows)) for p, c in enumerate(cells) if c}
    positions = sorted(position for position in used if position < len(names))
    return Layout(positions, [names[position] for position in positions], rows)


class _Sample:
    def __init__(self, records: list[Record], context: Context) -> None:
        self.records, self.context = records, context
        with_numbers = [record for record in records if any(map(is_number, record.cells))]
        widths = Counter(record.filled for record in with_numbers or records)
        self.width = max(widths, key=lambda width: (widths[width], width))
        self.body = [record for record in records if 2 * record.filled > self.width]
        filled: Counter[int] = Counter()
        numbers: Counter[int] = Counter()
        for record in self.body:
            filled.update(p for p, cell in enumerate(record.cells) if not is_missing(cell))
            numbers.update(p for p, cell in enumerate(record.cells) if is_number(cell))
        self.numeric = sorted(
            position
            for position, count in numbers.items()
            if 2 * count >= filled[position] and 4 * count >= len(self.body)
        )

    def split(self) -> tuple[Record | None, int]:
        """Return the header, and the index of the first data record."""
        records, has_header = self.records, self.context.options.header
        complete = next(
            (
                index
                for index, record in enumerate(records)
                if self._wide(record) and all(is_number(record.at(p)) for p in self.numeric)
            ),
            len(records),
        )
        worded = [i for i in range(complete) if self._is_worded_header(records[i])]
        if has_header is False:
            return None, min([self._first_with_values(), *worded])
        if worded:
            return self._choose_header(worded)
        if has_header:
            index = next(i for i, record in enumerate(records) if self._wide(record))
            return records[index], index + 1
        first = self._first_with_values()
        judge = self._is_numbered_header if self.numeric else self._heads_text
        if first == complete < len(records) and judge(records[first], records[first + 1 :]):
            return records[first], first + 1
        return None, first

    def names(self, header: Record, rows: list[Record]) -> list[str]:
        names = list(header.cells)
        if names[0].startswith("# "):  # As numpy.savetxt writes it.
            names[0] = names[0][2:].strip()
        elif names[0] == "#" and len(names) == self.width + 1:
            del names[0]
        if all(row.filled == len(names) + 1 for row in rows):
            firsts = [row.at(0) for row in rows]
            if _counts(firsts) or all(map(is_word, firsts)):
                names.insert(0, "")  # R gives the column of row names no heading.
        return names

    def check_titles(self, titles: list[Record], delimiter: str) -> None:
        """Report what is skipped above a table that has no header."""
        options, name = self.context.options, self.context.name
        titles = [title for title in titles if not title.cells[0].startswith(("#", "sep="))]
        if delimiter == "," and self.width == 2 and options.delimiter is options.decimal is None:
            cells = [cell for record in self.body for cell in record.cells if cell]
            padded = [r for r in self.body if r.at(1).startswith("0") and len(r.at(1)) > 1]
            if all(map(is_integer, cells)) and (padded or titles):
                record = (padded or self.body)[0]
                raise InputError(
                    f"{name} is ambiguous: {','.join(record.cells)!r} at row {record.row} is "
                    "either two columns or one number. Pass --delimiter , or --decimal , "
                    "(ReadOptions)."
                )
        if not titles or options.header is False:
            return
        if titles[-1].filled > 1:
            raise InputError(
                f"{name} has {titles[-1].filled} names at row {titles[-1].row} above rows of "
                f"{self.width} cells. Check the delimiter and the decimal mark; if that row is a "
                f"title, {HEADER_FIX}."
            )
        self.report_skipped(titles)

    def _wide(self, record: Record) -> bool:
        return (
            2 * (record.filled + (not record.cells[0] and record.filled < self.width)) > self.width
        )

    def _first_with_values(self) -> int:
        for index, record in enumerate(self.records):
            cells = [record.at(position) for position in self.numeric]
            if any(cell and not is_word(cell) for cell in cells) and record.cells[0] != "#":
                return index
            if not cells and self._wide(record):
                return index
        return 0

    def _is_worded_header(self, record: Record) -> bool:
        cells = [record.at(position) for position in self.numeric]
        words, numbers = sum(map(is_word, cells)), [cell for cell in cells if is_number(cell)]
        if not self._wide(record):
            return False
        if cells and all(is_word(cell) or unprotect(cell, True) != cell for cell in cells):
            return True
        if not record.cells[0] and (_numbered(numbers) or all(map(is_word, record.cells[1:]))):
            return True
        if words and (names_rows(record.cells[0]) or (len(numbers) > 2 and _counts(numbers))):
            return True
        return words > len(numbers) and all(map(is_integer, numbers))

    def _choose_header(self, found: list[int]) -> tuple[Record, int]:
        records = self.records
        plain = [i for i in found if not records[i].cells[0].startswith("#")] or found[-1:]
        # The last run of adjacent rows: names, and perhaps units under them.
        run = [i for i in plain if records[plain[-1]].row - records[i].row <= plain[-1] - i]
        if self.width == 1:
            best = run[-1]
        else:
            best = max(run, key=lambda index: self._merit(records[index]))
        skipped = [
            records[i] for i in run if i > best or (i < best and records[i].filled >= self.width)
        ]
        if skipped:
            self.report_skipped(skipped)
        return records[best], plain[-1] + 1

    def _merit(self, header: Record) -> tuple[bool, int, bool]:
        misfit = abs(header.filled + (not header.cells[0]) - self.width)
        return self.context.options.id_column in header.cells, -misfit, names_rows(header.cells[0])

    def _is_numbered_header(self, record: Record, rest: list[Record]) -> bool:
        """Whether a first row of numbers is a header, such as pandas' 0, 1, 2."""
        first, cells = record.cells[0], [record.at(position) for position in self.numeric]
        if not rest:
            return False
        if first == self.context.options.id_column and not is_number(first):
            return True
        if 0 not in self.numeric and (names_rows(first) or (not first and rest[0].at(0))):
            return True
        if len(cells) >= _SCALE_CELLS and _is_scale(cells) and not _counts(cells):
            below = ([row.at(position) for position in self.numeric] for row in rest[:3])
            if not any(map(_is_scale, below)):
                raise self._ambiguous(record)
        numbering = _numbered(cells)
        if numbering and len(cells) >= _NUMBERING_CELLS and _RENAMED.search(" ".join(cells)):
            return True
        if not all(map(is_integer, cells)):
            return False
        values = [row.at(position) for row in rest for position in self.numeric]
        whole = any(map(is_integer, values))
        if not whole and any(cell.endswith((".0", ",0")) for cell in values):
            return True  # Its writer spells even whole values with a decimal mark.
        fractions = all(
            any(is_number(row.at(p)) and not is_integer(row.at(p)) for row in rest)
            for p in self.numeric
        )
        steps = {int(b) - int(a) for a, b in pairwise(cells)}
        years = steps == {1} and int(cells[0]) in _YEARS
        if fractions and (years or (len(cells) > 2 and numbering)):
            return True
        long = numbering and min(len({*cells}), len(rest)) >= _NUMBERING_CELLS
        if long and not any(_numbered([row.at(p) for p in self.numeric]) for row in rest):
            return True
        rising = len(cells) > 2 and min(steps) > 0
        from_zero = numbering and cells[0] == "0"
        if years or (fractions and (rising or from_zero)) or (from_zero and len(cells) > 2):
            raise self._ambiguous(record)
        if fractions and not whole and len(cells) > 1 and len(rest) >= _JUDGED_ROWS:
            self.context.warn(
                f"{self.context.name}: row {record.row} ({listed(record.cells)}) is the only one "
                f"with whole numbers, and was read as a sample. If it names the columns, "
                f"{HEADER_FIX}."
            )
        return False

    def _heads_text(self, record: Record, rest: list[Record]) -> bool:
        """Whether the first row of a table of text is a header: its last cell never recurs."""
        last = max(position for position, cell in enumerate(record.cells) if cell)
        below = [row.at(last) for row in rest]
        if record.at(last) in below:
            return False
        if names_rows(record.cells[0]) or not rest or len(set(below)) < len(below):
            return True
        raise self._ambiguous(record)

    def _ambiguous(self, record: Record) -> InputError:
        what = "" if self.numeric else " It holds text, not numbers."
        return InputError(
            f"{self.context.name} is ambiguous: row {record.row} ({listed(record.cells)}) could "
            f"be column names or a sample.{what} To say which, {HEADER_FIX}."
        )

    def report_skipped(self, records: list[Record]) -> None:
        self.context.warn(
            f"{self.context.name}: row {records[-1].row} ({listed(records[-1].cells)}) has no "
            "numbers, and was skipped as a title or units. If it is a sample, correct it."
        )


def _is_units(record: Record) -> bool:
    """Whether a row says only that the columns have no unit."""
    cells = record.cells[bool(re.fullmatch(r"(?i)\W*units?\W*", record.cells[0])) :]
    return bool(_DASHES & {*cells}) and {*cells} <= {*_DASHES, ""}


def _is_scale(cells: Sequence[str]) -> bool:
    """Whether ``cells`` only rise or only fall, as wavelengths do."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len({(a < b) - (a > b) for a, b in pairwise(values)}) == 1 and values[0] != values[1]


def _numbered(cells: Sequence[str]) -> bool:
    """Whether ``cells`` count, perhaps several times over. Zeros and ones alone are data."""
    restarts = is_numbering(cells, 0) or is_numbering(cells, 1)
    return _counts(cells) or (restarts and len({cell.partition(".")[0] for cell in cells}) > 2)


def _counts(cells: Sequence[str]) -> bool:
    """Whether ``cells`` are 0, 1, 2... or 1, 2, 3..."""
    return bool(cells) and any(
        all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1)
    )

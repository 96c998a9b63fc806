"""Lines cut into cells, and which delimiter does that."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ncca_scale.errors import InputError
from ncca_scale.views.numerals import is_number
from ncca_scale.views.options import ReadOptions

_DELIMITERS = "\t;,| "  # Among equals, the first wins.
_JUDGED_LINES = 30
_JUDGED_CHARACTERS = 2000


class Record(NamedTuple):
    """Trimmed cells, from the lines after number ``after`` up to number ``end``."""

    after: int
    end: int
    cells: list[str]

    @property
    def row(self) -> int:
        return self.after + 1

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    def at(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


def read_records(lines: Iterable[str], delimiter: str, name: str, skipped: int) -> Iterator[Record]:
    """Yield a record for each row, empty ones too. ``skipped`` lines came before these."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    after = skipped
    try:
        for cells in reader:
            yield Record(after, skipped + reader.line_num, [cell.strip() for cell in cells])
            after = skipped + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name} has a cell of more than {csv.field_size_limit():,} characters at row "
            f"{after + 1}. Look for a quote that is never closed, or name the delimiter with "
            "--delimiter (ReadOptions.delimiter)."
        ) from error


def find_delimiter(lines: Sequence[str], options: ReadOptions) -> str:
    """Return the delimiter that leaves the largest share of numbers."""
    if options.delimiter is not None:
        return options.delimiter
    if len(lines[0].strip()) == len("sep=;") and lines[0].lower().startswith("sep="):
        return lines[0].strip()[-1]
    judged = [line[:_JUDGED_CHARACTERS] for line in lines if line.strip()][-_JUDGED_LINES:]
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter == options.decimal and not any('"' in line for line in judged):
            continue
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in judged
        ]
        split = [row for row in rows if len(row) > 1]
        if not split or 2 * len(split) < len(rows):
            continue
        kinds = Counter(
            is_number(cell.strip()) for row in split[1:] or split for cell in row if cell.strip()
        )
        scores[delimiter] = kinds[True] / max(1, kinds.total())
    # Spaces occur inside cells too: "class 1" is one label, but "s1 0.5" is an id and a value.
    share = scores.get(" ", 1)
    if share < 0.5 or (share == 0.5 and not any("." in line for line in judged)):
        del scores[" "]
    return max(scores, key=scores.__getitem__, default="\t")

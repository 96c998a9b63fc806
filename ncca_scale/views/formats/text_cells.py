"""The cells of regular lines of text, split and converted by Arrow."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ncca_scale.views.numerals import MISSING

_LINE_END = "\0"  # No text table holds it.
_TRIED_CELLS = 1000


@dataclass(frozen=True)
class Cells:
    """All cells as one column, since Arrow's cost for each column would dominate a wide table."""

    cells: pa.Array
    stride: int

    @classmethod
    def of(cls, lines: list[str], delimiter: str, width: int) -> "Cells | None":
        """Return None unless every line that is not blank has ``width`` cells."""
        spaced = delimiter == " "
        lines = [line.strip(" \n" if spaced else "\n") for line in lines if line.strip()]
        if not lines or any(line.count('"') % 2 for line in lines):
            return None
        text = "".join(f"{line}\n{_LINE_END}\n" for line in lines).replace(delimiter, "\n").encode()
        cells = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=["cell"]),
            csv.ParseOptions(delimiter="\1", newlines_in_values=True, ignore_empty_lines=spaced),
            csv.ConvertOptions(column_types={"cell": pa.string()}),
        )[0].combine_chunks()
        if cells[width :: width + 1].to_pylist() != [_LINE_END] * len(lines):
            return None
        return cls(
            pc.replace_substring(cells, "\n", delimiter) if b'"' in text else cells, width + 1
        )

    def texts(self, positions: list[int]) -> list[str]:
        return [cell.strip() for cell in self._at(positions).to_pylist()]

    def numbers(self, positions: list[int], decimal: str) -> np.ndarray | None:
        """Return NaN for missing values, or None if any other cell is not a finite number."""
        cells = pc.ascii_trim_whitespace(self._at(positions))
        if (values := _parsed(cells, decimal)) is None:
            gaps = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
            values = _parsed(pc.if_else(gaps, "nan", cells), decimal)
        if values is None or np.isinf(values).any():
            return None
        return values.reshape(len(self.cells) // self.stride, len(positions))

    def _at(self, positions: list[int]) -> pa.Array:
        starts = np.arange(0, len(self.cells), self.stride)
        return self.cells.take(np.add.outer(starts, np.array(positions, int)).ravel())


def _parsed(cells: pa.Array, decimal: str) -> np.ndarray | None:
    if decimal == ",":  # A point becomes a mark that no number has.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
    try:
        cells[:_TRIED_CELLS].cast(pa.float64())  # Each cell that fails costs Arrow a message.
        return np.asarray(cells.cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None

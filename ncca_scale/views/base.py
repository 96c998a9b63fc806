"""What every stage knows of an input: its shape, and how to read a range of its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.checks import (
    GAP_FIX,
    SELECTING,
    cell,
    first_fault,
    listed,
    real_dtype,
    table_shape,
)
from ncca_scale.views.levels import Levels
from ncca_scale.views.table import Rows, as_csr, reading


@dataclass(frozen=True, eq=False)
class RowIds:
    """``read(start, stop)`` gives the rows' names, as text."""

    read: Callable[[int, int], np.ndarray]
    seconds: float | None = None  # In their unit, if they are durations.


class Origin(NamedTuple):
    """``read(start, stop)`` gives the numbers that rows had among the ``n_rows`` of their input."""

    n_rows: int
    read: Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Dimension:
    """An axis that has a name. Older models keep only the digest of a coordinate."""

    name: str
    size: int
    digest: str | None = None
    coordinate: np.ndarray | None = field(default=None, compare=False, repr=False)
    calendar: str | None = field(default=None, compare=False)  # Of the samples' times.


@dataclass(frozen=True, eq=False)
class View:
    """A table of real numbers: a function that reads rows, behind the checks."""

    name: str  # What messages call it, such as "view x (train.zarr)".
    n_rows: int
    n_columns: int
    dtype: np.dtype
    reader: Callable[[int, int], Rows]
    chunk_rows: int = 1  # Reads that start and stop at multiples of this waste nothing.
    read_overhead: int = 0  # Bytes that a read holds beyond its result, such as decoded chunks.
    density: float | None = None  # The share of stored entries, if `read` gives sparse rows.
    columns: tuple[str, ...] | None = None
    ids: RowIds | None = None
    portable: bool = True  # It pickles small, and can be read in another process.
    tabular: bool = False  # Made of separate columns, one of which may be an id.

    # What the input says of its columns.
    levels: Mapping[int, Levels] = field(default_factory=dict)  # Of those that hold categories.
    gaps: Mapping[int, str] = field(default_factory=dict)  # Where a file first lacks a value.
    dims: tuple[Dimension, ...] = ()  # The samples' first.
    fields: tuple[Any, ...] = ()  # Each `Field` whose cells they are, in order.
    column_weights: np.ndarray | None = None  # They apply after any standardising.
    headings: tuple[str, ...] | None = None  # Labels that are not text, such as dates.
    masked_by: tuple[str, ...] = ()  # What turns stored numbers into gaps, such as "valid_min 0".
    column_numbers: np.ndarray | None = None  # Theirs in the input, if some were left out.

    # What it says of its rows.
    origin: Origin | None = None  # If they were moved, or some were left out.
    recordings: tuple[int, ...] | None = None  # The bounds of a list's items, in the input.
    paired_by: str | None = None  # "id" or "position".
    reshaped: str | None = None  # "transposed" or "long form", if they were not its rows.

    confounds: "View | None" = None  # The same rows of a `Confounds` design.
    sampling_weights: "View | None" = None  # For each row, how likely a network is to be shown it.
    unimputed: "View | None" = None  # The same rows with their gaps, if those were filled.
    allows_gaps: bool = False  # `read` lets NaN through.
    schema: Any = None  # The `Schema` whose columns these are, once it has been applied.
    scratch: Any = None  # A temporary folder that has to last as long as the view.

    @classmethod
    def of(cls, name: str, shape: Sequence[int], dtype: Any, reader: Any, **details: Any) -> "View":
        """Check an array's dtype and shape. ``reader`` may return its rows unflattened."""
        dtype = real_dtype(name, dtype)
        return cls(name, *table_shape(name, shape), dtype, reader, **details)

    def read(self, start: int, stop: int) -> Rows:
        """Return rows in `dtype`, not to be modified. NaN, infinity or text is an `InputError`."""
        if self.levels:
            raise self.not_numbers(min(self.levels), "")
        rows = self.raw(start, stop)
        if fault := first_fault(rows, self.allows_gaps):
            raise self._refusal(start + fault[0], *fault[1:])
        return rows

    def raw(self, start: int, stop: int) -> Rows:
        """Return rows unchecked: with NaN for gaps, and with codes for categories."""
        stop = min(stop, self.n_rows)
        if start >= stop:
            empty = np.empty((0, self.n_columns), self.dtype)
            return empty if self.density is None else as_csr(empty)
        with reading(f"rows {start} to {stop - 1} of {self.name}"):
            rows = self.reader(start, stop)
        if self.density is None:
            rows = rows.reshape(stop - start, self.n_columns)
        return rows.astype(self.dtype, copy=False)

    def input_rows(self, start: int, stop: int) -> np.ndarray:
        """Return the numbers that these rows had in the input."""
        return self.origin.read(start, stop) if self.origin else np.arange(start, stop)

    def groups(self) -> np.ndarray | None:
        """Return the number of each row's recording, if the input is a list of them."""
        if self.recordings is None:
            return None
        return np.searchsorted(self.recordings, self.input_rows(0, self.n_rows), "right") - 1

    def label(self, column: int) -> str:
        return repr(self.columns[column]) if self.columns else f"number {column + 1}"

    @property
    def masking(self) -> str:
        """What a message about gaps adds, since the file itself shows a number there."""
        return f" Values are masked by {' and '.join(self.masked_by)}." * bool(self.masked_by)

    def not_numbers(self, column: int, reason: str) -> InputError:
        return InputError(
            f"{self.name} has text, not numbers, in column {self.label(column)} (such as "
            f"{listed(sorted(self.levels[column].names), 3)}){reason}. If it names the rows, pass "
            f"--id-column (ReadOptions.id_column). {SELECTING}"
        )

    def _refusal(self, row: int, column: int, is_gap: bool) -> InputError:
        if is_gap and column in self.gaps:
            return InputError(f"{self.gaps[column]} That is NaN (a missing value). {GAP_FIX}")
        where = cell(
            int(self.input_rows(row, row + 1)[0]),
            column if self.column_numbers is None else self.column_numbers[column],
            self.columns[column] if self.columns else None,
        )
        if is_gap:
            problem = f"{self.name} has NaN (a missing value) at {where}."
            return InputError(f"{problem}{self.masking} {GAP_FIX}")
        return InputError(f"{self.name} has infinity at {where}. Correct the value.")

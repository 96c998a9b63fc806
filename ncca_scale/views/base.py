"""What every stage knows of an input: its shape, and how to read a range of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.checks import check_finite, real_dtype, table_shape
from ncca_scale.views.table import Rows, as_csr, reading

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, eq=False)
class RowIds:
    """``read(start, stop)`` gives the rows' names, as text."""

    read: Callable[[int, int], np.ndarray]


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

    @classmethod
    def of(cls, name: str, shape: Sequence[int], dtype: Any, reader: Any, **details: Any) -> "View":
        """Check an array's dtype and shape. ``reader`` may return its rows unflattened."""
        dtype = real_dtype(name, dtype)
        return cls(name, *table_shape(name, shape), dtype, reader, **details)

    def read(self, start: int, stop: int) -> Rows:
        """Return rows in `dtype`, not to be modified. NaN or infinity is an `InputError`."""
        stop = min(stop, self.n_rows)
        if start >= stop:
            empty = np.empty((0, self.n_columns), self.dtype)
            return empty if self.density is None else as_csr(empty)
        with reading(f"rows {start} to {stop - 1} of {self.name}"):
            rows = self.reader(start, stop)
        if self.density is None:
            rows = rows.reshape(stop - start, self.n_columns)
        rows = rows.astype(self.dtype, copy=False)
        check_finite(self.name, rows, start, self.columns)
        return rows


@dataclass(frozen=True)
class ReadOptions:
    """What an input cannot say for itself. None means: detect it, and report any doubt.

    Parameters
    ----------
    id_column : str, optional
        The column that names the rows, by which two views are paired. For an AnnData it is a
        column of ``obs``; for a text table without a header, a column's number, from 1.
    encoding : str, optional
        The encoding of text tables that have no byte-order mark, such as ``"cp1251"``.
    delimiter : str, optional
        The character between cells. ``"tab"`` and ``"space"`` are accepted too.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then group thousands.
    header : bool, optional
        Whether text tables have a row of column names.
    """

    id_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.id_column is not None:
            object.__setattr__(self, "id_column", str(self.id_column))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
                raise InputError(f"delimiter must be one character or 'tab', not {delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(f"header must be True, False or None, not {self.header!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"{self.encoding!r} is not an encoding. Use a name such as utf-8 or cp1251."
                ) from None


DETECT = ReadOptions()

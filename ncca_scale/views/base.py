"""What every stage knows of an input: its shape, and how to read a range of its rows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ncca_scale.errors import InputError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

Rows = Any  # A 2-D NumPy array, or a SciPy csr_array when the view is sparse.


class RowIds(Protocol):
    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the rows' names, as text."""


class View(Protocol):
    """A table of real numbers. It pickles small, unless it wraps memory for in-process use."""

    @property
    def name(self) -> str:
        """What messages call it, such as ``view x (train.zarr)``."""

    @property
    def n_rows(self) -> int: ...

    @property
    def n_columns(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def chunk_rows(self) -> int:
        """Reads that start and stop at multiples of this waste nothing; 1 if any read is cheap."""

    @property
    def read_overhead(self) -> int:
        """Bytes that a read holds beyond its result, such as decompressed chunks."""

    @property
    def density(self) -> float | None:
        """The share of stored entries if `read` gives sparse rows, and otherwise None."""

    @property
    def columns(self) -> tuple[str, ...] | None: ...

    @property
    def ids(self) -> RowIds | None: ...

    def read(self, start: int, stop: int) -> Rows:
        """Return rows in `dtype`, not to be modified. NaN or infinity is an `InputError`."""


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

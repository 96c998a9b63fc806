"""What every stage knows of an input: its shape, and how to read a range of its rows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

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
    """What a file cannot say for itself. None means: detect it, and refuse if in doubt."""

    id_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None


DETECT = ReadOptions()

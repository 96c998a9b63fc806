"""How to read inputs, where they cannot say it themselves."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ncca_scale.errors import InputError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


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
    missing : {"error", "impute", "drop"}
        What to do with gaps. ``"impute"`` predicts each from the rest of its row. ``"drop"``
        leaves such rows out of a fit or a score, and embeds them as NaN.
    transpose : bool or view names, optional
        Whether the samples are in the columns: of all views, or of those named, such as ``"x"``.
    sample_dim : str, optional
        The dimension of xarray and NetCDF data that holds the samples. Give several names if the
        views call it differently.
    long_form : three column names, optional
        The sample, feature and value columns of tables that have one value in each row.
    ignore_columns : column names, optional
        Columns that are neither features nor ids, in whichever view has them.
    loose_ids : bool
        Whether to match ids that differ in case, or in a suffix such as ``-1``, and times that
        fall in the same day, month or year.
    missing_values : numbers, optional
        Codes that stand for a gap, such as ``[-9999, -99.99]``, in any column of any view.
        ``missing`` says what is then done with them.

    Notes
    -----
    Several names are a sequence, or one string with commas.

    Examples
    --------
    >>> import pandas as pd
    >>> from ncca_scale import CCA, ReadOptions
    >>> x = pd.DataFrame({"patient": [7, 8, 9, 4], "dose": [1.0, 2.0, 4.0, 3.0]})
    >>> y = pd.DataFrame({"patient": [4, 9, 8, 7], "level": [3.1, 3.9, 2.2, 0.9]})
    >>> CCA(1, read_options=ReadOptions(id_column="patient")).fit(x, y).info_["pairing"]
    'Rows were paired by id.'
    """

    id_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: str = "error"
    transpose: bool | Sequence[str] | None = None
    sample_dim: Sequence[str] | None = None
    long_form: Sequence[str] | None = None
    ignore_columns: Sequence[str] | None = None
    loose_ids: bool = False
    missing_values: Sequence[float] | None = None

    def transposes(self, view_name: str) -> bool | None:
        """Whether a view such as "view x" has its samples in columns; None if that is open."""
        if self.transpose is None or isinstance(self.transpose, bool):
            return self.transpose
        return any(re.match(rf"view {re.escape(n)}($|,| \()", view_name) for n in self.transpose)

    def __post_init__(self) -> None:
        for option in ("transpose", "sample_dim", "long_form", "ignore_columns"):
            value = getattr(self, option)
            if value is not None and not (option == "transpose" and isinstance(value, bool)):
                object.__setattr__(self, option, _names(option, value))
        if self.missing_values is not None:
            object.__setattr__(self, "missing_values", _codes(self.missing_values))
        if self.long_form is not None and not len(self.long_form) == len({*self.long_form}) == 3:
            raise InputError(
                f"long_form must name the sample, feature and value columns, not {self.long_form}."
            )
        if self.missing not in ("error", "impute", "drop"):
            raise InputError(f"missing is {self.missing!r}; use 'error', 'impute' or 'drop'.")
        if not isinstance(self.loose_ids, bool):
            raise InputError(f"loose_ids must be True or False, not {self.loose_ids!r}.")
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


def _names(option: str, value: object) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be a name or several names, not {value!r}.")
    return tuple(name.strip() for name in names)


def _codes(value: Any) -> tuple[float, ...]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    try:
        return tuple(float(code) for item in items for code in str(item).split(","))
    except ValueError:
        raise InputError(f"missing_values must be numbers, such as -9999, not {value!r}.") from None


DETECT = ReadOptions()

"""What makes a table usable, and the messages for one that is not."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.views.limits import MAX_COLUMNS, MAX_WHOLE_BYTES
from ncca_scale.views.table import Rows

GAP_FIX = (
    'Pass missing="impute" to fill in gaps, or missing="drop" to leave out their rows '
    "(--missing impute, --missing drop)."
)
TRANSPOSE = "--transpose (ReadOptions.transpose)"
SELECTING = "Choose columns with PATH::a,b or PATH::first..last, or pass --ignore-columns."

Warn = Callable[[str], None]

_CHECKED_AT_ONCE = 2**17  # Entries; the mask stays in the cache.
_NOW_MISSING = "seen at fit time, yet now missing"
_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}


class NotNumberError(InputError, TypeError):
    """A cell holds an object that has no numeric value."""


class NoRowsError(InputError):
    """An input has no rows, which is harmless in one part of many."""

    @classmethod
    def of(cls, name: str) -> "NoRowsError":
        return cls(f"{name} is empty: it has no rows.")


def listed(items: Sequence[Any], most: int = 5) -> str:
    """Quote the first few of ``items`` for a message."""
    shown = ", ".join(repr(str(item)[:60]) for item in items[:most])
    return shown if len(items) <= most else f"{shown}, ..."


def warn_now(message: str) -> None:
    """Report a doubt where there is no job to record it."""
    warnings.warn(message, NCCAWarning, stacklevel=2)


def is_pickle(head: bytes) -> bool:
    return re.match(rb"\x80[\x02-\x05]|c(numpy|copy_reg)[\w.]*\n|\([dl]p0\n", head) is not None


def pickle_refused(name: str) -> InputError:
    return InputError(
        f"{name} holds pickled Python objects, which are refused because loading them can run "
        "code. Save a numeric array instead, such as with numpy.save(path, array.astype(float))."
    )


def real_dtype(name: str, dtype: Any) -> np.dtype:
    """Return ``dtype`` in this machine's byte order, if it is a real number or bool."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: {name} is {dtype}. Pass the magnitudes, or the real "
            "and imaginary parts as separate columns."
        )
    if dtype.kind not in "biuf":
        what = _KINDS.get(dtype.kind, "Python objects")
        raise InputError(f"{name} holds {what} ({dtype}), not numbers. Convert it to numbers.")
    return dtype.newbyteorder("=")


def table_shape(name: str, shape: Sequence[int]) -> tuple[int, int]:
    """Return the rows and columns of an array once each of its rows is flattened."""
    shape = tuple(int(size) for size in shape)
    if not shape:
        raise InputError(f"{name} is a single value. Pass an array with one row for each sample.")
    n_rows, n_columns = shape[0], math.prod(shape[1:])
    for count, unit in ((n_rows, "sample"), (n_columns, "feature")):
        if count == 0:
            raise (NoRowsError if unit == "sample" else InputError)(
                f"{name} is empty: it has 0 {unit}(s) (shape={shape}) while a minimum of 1 is "
                "required."
            )
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Check that its rows are the samples."
        )
    return n_rows, n_columns


def first_fault(rows: Rows, gaps_allowed: bool) -> tuple[int, int, bool] | None:
    """Return the row and column of the first infinity or NaN, and whether it is NaN."""
    if rows.dtype.kind != "f":
        return None
    dense = isinstance(rows, np.ndarray)
    values = rows if dense else rows.data[:, None]
    step = max(1, _CHECKED_AT_ONCE // values.shape[1])
    for first in range(0, len(values), step):
        part = values[first : first + step]
        sound = ~np.isinf(part) if gaps_allowed else np.isfinite(part)
        if sound.all():
            continue
        row, column = (int(index) for index in np.unravel_index(sound.argmin(), sound.shape))
        row, is_gap = row + first, bool(np.isnan(part[row, column]))
        if not dense:
            row, column = int(np.searchsorted(rows.indptr, row, "right")) - 1, rows.indices[row]
        return row, column, is_gap
    return None


def check_whole(name: str, n_bytes: int, fix: str) -> None:
    """Refuse what would have to be held whole, and is too large for that."""
    if n_bytes > MAX_WHOLE_BYTES:
        raise InputError(
            f"{name} can only be read whole, and its {n_bytes:,} bytes are past the limit of "
            f"{MAX_WHOLE_BYTES:,} for that. {fix}"
        )


def cell(row: int, column: int, label: str | None = None) -> str:
    """Say where a value is in an array."""
    return f"row {row}, column {column}{'' if label is None else f' ({label!r})'}, counting from 0"


def ragged_vector(name: str, length: int, row: int, column: str) -> InputError:
    return InputError(
        f"{name} has a vector of {length} numbers at row {row} of column {column!r}, counting "
        "from 0. Every row needs one, of the same length as the first."
    )


def report_repeats(name: str, columns: Sequence[str], warn: Warn) -> None:
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        warn(
            f"{name} has repeated column names: {listed(repeated)}. Such columns are told apart "
            "only by their order. Give each a name of its own."
        )


def report_absent(
    name: str, absent: int, expected: int, fill_value: Any, warn: Callable[[str], None]
) -> None:
    warn(
        f"{name} lacks {absent:,} of its {expected:,} chunks, which are read as {fill_value}. "
        "Writers may omit chunks that hold only that value; if none should, it is incomplete."
    )


def check_columns(
    view_name: str,
    found_count: int,
    found_names: Sequence[str] | None,
    expected_count: int,
    expected_names: Sequence[str] | None,
    owner: str = "the model",
) -> None:
    """Raise unless new rows have the columns of the training rows.

    Names are compared only if both tables have them.
    """
    difference = ""
    if found_names is not None and expected_names is not None:
        difference = _name_difference(list(found_names), list(expected_names))
    if found_count != expected_count:
        letter = "Y" if view_name.lower().startswith("view y") else "X"
        fix = difference or "Check that this is the right view, with one sample in each row."
        raise InputError(
            f"Wrong number of columns in {view_name}: {letter} has {found_count} features, but "
            f"{owner} is expecting {expected_count} features as input. {fix}"
        )
    if difference:
        raise InputError(f"Wrong columns in {view_name}. {difference}")


def _name_difference(found: list[str], expected: list[str]) -> str:
    if found == expected:
        return ""
    message = "The feature names should match those that were passed during fit.\n"
    unseen, missing = sorted(set(found) - set(expected)), sorted(set(expected) - set(found))
    for names, what in (unseen, "unseen at fit time"), (missing, _NOW_MISSING):
        shown = names if len(names) <= 5 else [*names[:5], "..."]
        if names:
            message += f"Feature names {what}:\n" + "".join(f"- {name}\n" for name in shown)
    if not unseen and not missing:
        message += "Feature names must be in the same order as they were in fit.\n"
        for position, (name, requested) in enumerate(zip(found, expected, strict=False)):
            if name != requested:
                return f"{message}Column {position} is {name!r}, and should be {requested!r}."
    return message

"""Codes that the user declares to stand for gaps, such as -9999."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.levels import level_code
from ncca_scale.views.numerals import is_plain_number
from ncca_scale.views.table import PIECE_BYTES, Rows

_PRECISION = 2.0**-22  # Relative. A fraction may have been packed, or stored in single precision.


def masked(view: View, codes: Sequence[float] | None) -> View:
    """Return a lazy view that has NaN in the place of these codes."""
    if not codes:
        return view
    if 0 in codes and view.density is not None:
        raise InputError(f"{view.name} is sparse, so 0 cannot be one of its missing_values.")
    levels, hashes = {}, set[float]()
    for column, found in view.levels.items():
        absent = {name for name in found.names if is_plain_number(name) and float(name) in codes}
        levels[column] = replace(found, names=found.names - absent)
        hashes |= {*map(level_code, absent)}
    dtype = np.result_type(view.dtype, np.float32)
    return replace(
        view,
        reader=partial(_read, view, dtype, codes, [*hashes]),
        dtype=dtype,
        read_overhead=view.read_overhead + PIECE_BYTES,
        levels=levels,
        masked_by=(*view.masked_by, f"missing_values {', '.join(f'{c:.15g}' for c in codes)}"),
    )


def slack_of(code: float) -> float:
    """Return how far rounding may have moved a code."""
    return 0 if code.is_integer() and abs(code) < 2**53 else abs(code) * _PRECISION


def is_code(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    for code in codes:
        slack = slack_of(code)
        with np.errstate(over="ignore", invalid="ignore"):  # Compared in the values' own dtype.
            found |= values == code
            if slack and values.dtype.kind == "f":
                found |= (values > code - slack) & (values < code + slack)
    return found


def _read(
    view: View, dtype: np.dtype, codes: Sequence[float], hashes: list[float], start: int, stop: int
) -> Rows:
    stored = view.raw(start, stop)
    rows = stored.astype(dtype, copy=True)
    values, judged = (rows, stored) if view.density is None else (rows.data, rows.data)
    values[is_code(judged, codes) | (np.isin(judged, hashes) if hashes else False)] = np.nan
    return rows

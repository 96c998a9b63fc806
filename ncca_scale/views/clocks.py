"""Ids that are times or steps, as numbers."""

import re
from contextlib import suppress

import numpy as np

from ncca_scale.errors import require
from ncca_scale.views.spellings import exact

SINCE = "microseconds since 1970-01-01"
_DATE = re.compile(r"\d{4}-\d\d(-\d\d( [\d:.]+)?)?")
_COMPACT_DATE = re.compile(r"([12]\d{3})(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_WEEK = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")
_NUMPY_CALENDARS = (None, "standard", "gregorian", "proleptic_gregorian")


def ticks_of(ids: np.ndarray, calendar: str | None = None) -> tuple[np.ndarray, bool] | None:
    """Return the ids as numbers, and whether they are dates (in `SINCE`); None for names."""
    if not all(map(_COMPACT_DATE.fullmatch, ids.tolist())):
        for dtype in (np.int64, np.float64):
            with suppress(ValueError, OverflowError):
                return ids.astype(dtype), False
    texts = [_first_day(text) for text in ids.tolist()]
    if not all(map(_DATE.fullmatch, texts)):
        return None
    with suppress(ValueError):
        if is_numpy_calendar(calendar):
            return np.array(texts, "datetime64[us]").astype(np.int64), True
        cftime = require("cftime", "netcdf", "Reading a time coordinate")
        dates = [cftime.datetime(*_parts(text), calendar=calendar) for text in texts]
        return np.asarray(cftime.date2num(dates, SINCE, calendar), np.int64), True
    return None


def is_numpy_calendar(calendar: str | None) -> bool:
    return calendar in _NUMPY_CALENDARS


def _first_day(text: str) -> str:
    """Of a quarter, of a week as pandas writes it, or of a date such as 20200131."""
    if found := _COMPACT_DATE.fullmatch(text):
        return "-".join(found.groups())
    text = exact(text.partition("/")[0] if _WEEK.fullmatch(text) else text)
    found = _QUARTER.fullmatch(text)
    return f"{found[1]}-{3 * int(found[2]) - 2:02d}" if found else text


def _parts(text: str) -> list[int]:
    whole, _, fraction = text.partition(".")
    parts = [*map(int, re.findall(r"\d+", whole))]
    return [*parts, *[1, 1, 1, 0, 0, 0][len(parts) :], int(fraction[:6].ljust(6, "0"))]

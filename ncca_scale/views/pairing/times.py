"""Ids that are durations, dates or periods, compared by what they mean."""

import re
from collections.abc import Sequence
from functools import partial

from ncca_scale.views.base import RowIds
from ncca_scale.views.spellings import Key, exact, time_zone

_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d\d?:\d\d:\d\d(\.\d+)?")
_DATE = re.compile(
    r"([0-2]\d{3})(?:-?Q([1-4])|[-/](0[1-9]|1[0-2]|\d(?=[-/]))"
    r"(?:[-/](\d\d?)(?: (\d\d):[\d:.]+)?)?)?"
)
UNITS = ("year", "quarter", "month", "day", "hour")


def duration_key(ids: RowIds) -> Key | None:
    """Return what turns these ids into seconds, if they are durations."""
    is_duration = ids.seconds or _DURATION.fullmatch(ids.read(0, 1)[0])
    return partial(_seconds, ids.seconds) if is_duration else None


def resolution(texts: Sequence[str]) -> str | None:
    """Return the finest of `UNITS` that the ids state, if they are all dates or periods."""
    found = [_DATE.fullmatch(exact(text)) for text in texts]
    return UNITS[max(each.lastindex or 1 for each in found if each) - 1] if all(found) else None


def period(unit: str, text: str) -> str:
    """Return the year, quarter, month, day or hour in which a time falls, by its own calendar."""
    local = text if unit == "hour" else text.strip().removesuffix(time_zone(text) or "")
    if not (found := _DATE.fullmatch(exact(local))):
        return text
    year, quarter, month, day, hour = map(int, found.groups("0"))
    return str((year, quarter or (month + 2) // 3, month, day, hour)[: UNITS.index(unit) + 1])


def _seconds(unit: float | None, text: str) -> str:
    if unit is None and _DURATION.fullmatch(text):
        import pandas

        return f"{pandas.Timedelta(text).value / 1e9:.12g}"
    return f"{float(text) * unit:.12g}" if text and unit else text

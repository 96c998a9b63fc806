"""The CF conventions, by which NetCDF and xarray store gaps, packed values and times."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.staging import as_ids

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_VALID = ("valid_range", "valid_min", "valid_max")
ATTRIBUTES = (*PACKING, *_VALID, "units", "calendar")

# Those of narrow and unsigned integers are left out: they are likelier to be measurements.
_DEFAULT_FILL = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i4": -2147483647,
    "i8": -9223372036854775806,
}
_NANOSECONDS = {
    r"nanosec(ond)?s?|ns": 1,
    r"microsec(ond)?s?|us": 10**3,
    r"millisec(ond)?s?|msecs?|ms": 10**6,
    r"sec(ond)?s?|s": 10**9,
    r"min(ute)?s?": 60 * 10**9,
    r"hours?|hrs?|h": 3600 * 10**9,
    r"days?|d": 86400 * 10**9,
    r"weeks?": 7 * 86400 * 10**9,
}


def text_of(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def with_default_fill(attributes: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """Add the value that NetCDF gives to cells that were never written, if none is stated."""
    default = _DEFAULT_FILL.get(dtype.str[1:])
    return {**({} if default is None else {"_FillValue": default}), **attributes}


def unpacked(view: View, attributes: Mapping[str, Any]) -> View:
    """Return a view's values as measurements, with NaN for those that are marked as absent."""
    if not any(key in attributes for key in (*PACKING, *_VALID)):
        return view
    stored = view.dtype
    if stored.kind in "iu" and "_Unsigned" in attributes:
        sign = "u" if text_of(attributes["_Unsigned"]).lower() == "true" else "i"
        stored = np.dtype(f"{sign}{stored.itemsize}")

    def numbers(key: str, *default: float) -> np.ndarray:
        values = np.ravel(attributes.get(key, default))
        try:
            values = values.astype(np.float64) if values.dtype.kind in "SUO" else values
        except ValueError:
            raise InputError(f"The {key} of {view.name} is not a number. Correct it.") from None
        if key in ("scale_factor", "add_offset"):
            return values
        with np.errstate(over="ignore"):
            if stored.kind == "f":
                return values.astype(stored)
        if stored != view.dtype and values.dtype.kind != "f":
            return values.astype(view.dtype).view(stored)
        return values

    (scale,), (offset,) = numbers("scale_factor", 1), numbers("add_offset", 0)
    low, high = *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
    if "valid_range" in attributes:
        low, high = numbers("valid_range")
    # The bounds should be in stored units, but some reanalyses give them as measurements.
    measured = stored.kind != "f" and (scale, offset) != (1, 0)
    bounds = [attributes[key] for key in _VALID if key in attributes]
    measured = measured and any(np.asarray(bound).dtype.kind == "f" for bound in bounds)
    marks = (*numbers("_FillValue"), *numbers("missing_value"))
    factors = [np.asarray(f).dtype for f in (scale, offset) if np.asarray(f).dtype.kind == "f"]
    dtype = np.result_type(stored, np.float32, *factors)
    reader = _Unpacker(view, stored, dtype, marks, (low, high), measured, scale, offset)
    return replace(view, reader=reader, dtype=dtype)


@dataclass(frozen=True)
class _Unpacker:
    view: View
    stored: np.dtype
    dtype: np.dtype
    marks: tuple[float, ...]
    valid: tuple[float, float]
    valid_as_measured: bool
    scale: float
    offset: float

    def __call__(self, start: int, stop: int) -> np.ndarray:
        packed = self.view.raw(start, stop).astype(self.stored, copy=False)
        rows = packed.astype(self.dtype)
        if (self.scale, self.offset) != (1, 0):
            rows *= self.scale
            rows += self.offset
        judged = rows if self.valid_as_measured else packed
        if np.isfinite(self.valid).any():
            rows[(judged < self.valid[0]) | (judged > self.valid[1])] = np.nan
        for mark in self.marks:
            rows[packed == mark] = np.nan
        return rows


def seconds_in(attributes: Mapping[str, Any]) -> float | None:
    """Return the length of a coordinate's unit, if it is a plain duration."""
    nanoseconds = _nanoseconds(text_of(attributes.get("units", "")))
    return nanoseconds and nanoseconds / 1e9


def coordinate_ids(values: np.ndarray, attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """Return a coordinate as text. Times become dates, whatever their unit and origin."""
    if values.dtype.kind == "S" and values.ndim == 2:  # Classic NetCDF has only single characters.
        return as_ids([row.tobytes().rstrip(b"\0 ") for row in values], name)
    if values.dtype.kind not in "iuf":
        return as_ids(values, name)
    marks = [m for key in PACKING[:2] for m in np.ravel(attributes.get(key, ()))]
    absent = np.isin(values, [mark for mark in marks if isinstance(mark, np.number)])
    absent |= ~np.isfinite(values) | (values == np.iinfo(np.int64).min)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    units = text_of(attributes.get("units", ""))
    calendar = text_of(attributes.get("calendar", "standard")).lower()
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    unit, *origin = re.split(r"(?i)\s+since\s+", units.strip(), maxsplit=1)
    length = _nanoseconds(unit)
    if calendar == "360_day" and unit.lower() in ("month", "months"):
        length = 30 * 86400 * 10**9
    if origin and length and calendar != "none":
        texts = _dates(np.where(absent, 0, values), length, origin[0], calendar, name)
    else:  # Months and years have no fixed length, so they match only under the same origin.
        texts = [f"{text} {units}" if origin else text for text in as_ids(values, name).tolist()]
    return np.where(absent, "", np.array(texts, str))


def _nanoseconds(unit: str) -> int | None:
    found = (n for names, n in _NANOSECONDS.items() if re.fullmatch(names, unit.strip().lower()))
    return next(found, None)


def _dates(values: np.ndarray, length: int, origin: str, calendar: str, name: str) -> list[str]:
    cftime = require("cftime", "netcdf", "Reading a time coordinate")
    counts = [int(value) * length for value in np.floor(values).tolist()]
    if values.dtype.kind == "f":
        # 1/24 of a day is not a float: round away what the stored precision cannot hold.
        errors = np.spacing(np.abs(values)).astype(np.float64) * length
        steps = np.select([errors < 500, errors < 5e5, errors < 5e8], [1e3, 1e6, 1e9], 6e10)
        parts = np.round((values - np.floor(values)).astype(np.float64) * length / steps) * steps
        counts = [count + int(part) for count, part in zip(counts, parts.tolist(), strict=True)]
    try:
        whole = np.array([count // 1000 for count in counts], np.int64)
        dates = cftime.num2date(whole, f"microseconds since {origin}", calendar)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"The times of {name} cannot be read, as since {origin!r} in the calendar "
            f"{calendar!r}: {error}. Correct the coordinate's units."
        ) from error
    return [
        f"{date.isoformat(' ', 'microseconds')}{count % 1000:03d}" if count % 1000 else str(date)
        for date, count in zip(dates, counts, strict=True)
    ]

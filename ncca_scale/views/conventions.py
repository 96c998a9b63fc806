"""The CF conventions for gaps, packed values and times, decoded by xarray and cftime."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.staging import as_ids

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALID = ("valid_range", "valid_min", "valid_max")
ATTRIBUTES = (*PACKING, *VALID, "units", "calendar", "coordinates", "long_name", "standard_name")
REFERENCES = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")

_KEY = "ncca_packed"
# NetCDF's values for cells that were never written. Its guide exempts single bytes.
_DEFAULT_FILL = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
# cftime reads only Y-M-D h:m:s, and drops in silence a clock that is spelled another way.
_ORIGIN = re.compile(
    r"(-?\d{1,4})(?:-?(\d\d?)(?:-?(\d\d?))?)?"
    r"(?:[T_\s]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*([+-]\d\d?(?::?\d\d)?|0+(?::00)?)?",
    re.IGNORECASE,
)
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
    default = None if "_Unsigned" in attributes else _DEFAULT_FILL.get(dtype.str[1:])
    return {**({} if default is None else {"_FillValue": default}), **attributes}


def unpacked(view: View, attributes: Mapping[str, Any]) -> View:
    """Return a view's values as measurements, with NaN for those that are masked."""
    if not (packing := _packing(attributes, view.dtype, view.name)):
        return view
    masks = [
        f"{key} {np.squeeze(packing[key])}" for key in (*PACKING[:2], *VALID) if key in packing
    ]
    dtype = _decoded(np.zeros(1, view.dtype), packing).dtype
    reader = partial(_read_decoded, view, packing)
    return replace(view, reader=reader, dtype=dtype, masked_by=tuple(masks))


def _packing(attributes: Mapping[str, Any], dtype: np.dtype, name: str) -> dict[str, Any]:
    """Return the attributes that change the values, as numbers."""
    packing: dict[str, Any] = {}
    for key in (key for key in (*PACKING, *VALID) if key in attributes):
        if key == "_Unsigned":
            packing[key] = text_of(np.ravel(attributes[key])[0]).lower()
            continue
        values = np.ravel(attributes[key])
        try:
            values = values.astype(np.float64) if values.dtype.kind in "SUO" else values
        except ValueError:
            raise InputError(f"The {key} of {name} is not a number. Correct it.") from None
        if key in ("scale_factor", "add_offset"):
            values = values.astype(np.result_type(values, dtype, np.float32))  # xarray follows it.
        elif dtype.kind == "f":
            with np.errstate(over="ignore"):  # Writers state 1e20 in double, for single values.
                values = values.astype(dtype)
        if not np.isnan(values).all():
            packing[key] = values[0] if len(values) == 1 else values
    return packing


def _read_decoded(view: View, packing: dict[str, Any], start: int, stop: int) -> np.ndarray:
    return _decoded(view.raw(start, stop), packing)


def _decoded(stored: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    import xarray

    # Several fill values are in order. A filter that is put back would not be safe in threads.
    warnings.filterwarnings("ignore", f"variable '{_KEY}'", xarray.SerializationWarning)

    def decode(values: Any, *keys: str) -> np.ndarray:
        attributes = {key: packing[key] for key in keys if key in packing}
        dataset = xarray.decode_cf(xarray.Dataset({_KEY: ("cell", np.ravel(values), attributes)}))
        return np.asarray(dataset[_KEY].values).reshape(np.shape(values))

    values = decode(stored, *PACKING)
    if not any(key in packing for key in VALID):
        return values
    judged = decode(stored, "_Unsigned")  # xarray leaves the valid range to its callers.
    limits = packing.get("valid_range", (packing.get("valid_min"), packing.get("valid_max")))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        if limit is not None:
            # Limits should be in stored units, but some reanalyses give them as measurements.
            measured = limit.dtype.kind == "f" and stored.dtype.kind != "f"
            limit = decode(limit, "_Unsigned") if limit.dtype == stored.dtype else limit
            values = np.where(beyond(values if measured else judged, limit), np.nan, values)
    return values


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
    absent = values == np.iinfo(np.int64).min  # How xarray stores NaT.
    if packing := _packing(attributes, values.dtype, name):
        decoded = _decoded(values, packing)
        absent |= np.isnan(decoded)
        # Whole numbers stay as they are: a float would round a count of nanoseconds.
        values = decoded if packing.keys() & PACKING[2:] else values
    absent |= ~np.isfinite(values)
    values = np.where(absent, 0, values)
    units = text_of(attributes.get("units", ""))
    calendar = text_of(attributes.get("calendar", "standard")).lower()
    unit, *origin = re.split(r"\s+since\s+", units.strip().lower(), maxsplit=1)
    try:
        texts = _dates(values, unit, origin[0], calendar) if origin else as_ids(values, name)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"The times of {name} cannot be read, as {units!r} in the calendar {calendar!r}: "
            f"{error}. Correct the coordinate's units."
        ) from error
    return np.where(absent, "", np.array(texts, str))


def _nanoseconds(unit: str) -> int | None:
    found = (n for names, n in _NANOSECONDS.items() if re.fullmatch(names, unit.strip().lower()))
    return next(found, None)


def _dates(values: np.ndarray, unit: str, origin: str, calendar: str) -> list[str]:
    calendar = f"{calendar}_day" if calendar.isdigit() else calendar
    months = {"month": 1, "year": 12, "common_year": 12}.get(unit.removesuffix("s"))
    length = 30 * 86400 * 10**9 if (months, calendar) == (1, "360_day") else _nanoseconds(unit)
    if not (length or months) or calendar == "none":
        return [f"{value:.15g} {unit} since {origin}" for value in values.tolist()]
    if not (found := _ORIGIN.fullmatch(origin)):
        raise ValueError("the origin is not Y-M-D h:m:s with an offset from UTC")
    year, month, day = (int(part or 1) for part in found.groups()[:3])
    if not length:  # Calendar months and years are periods, stamped at their start or middle.
        steps = year * 12 + month - 1 + np.floor(values).astype(int) * (months or 1)
        return [
            f"{step // 12:04d}" + f"-{step % 12 + 1:02d}" * (months == 1)
            if value % 0.5 == 0
            else f"{value:.15g} {unit} since {origin}"
            for step, value in zip(steps.tolist(), values.tolist(), strict=True)
        ]
    origin = "{}-{}-{} {}:{}:{} ".format(year, month, day, *found.groups("0")[3:6])
    if offset := re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", found[7] or ""):
        origin += "{}{:0>2}:{}".format(*offset.groups("00"))
    counts = [int(value) * length for value in np.floor(values).tolist()]
    if values.dtype.kind == "f":
        # 1/24 of a day is not a float: round away what the stored precision cannot hold.
        errors = np.spacing(np.abs(values)).astype(np.float64) * length
        steps = np.select([errors < 500, errors < 5e5, errors < 5e8], [1e3, 1e6, 1e9], 6e10)
        parts = np.round((values - np.floor(values)).astype(np.float64) * length / steps) * steps
        counts = [count + int(part) for count, part in zip(counts, parts.tolist(), strict=True)]
    whole = np.array([count // 1000 for count in counts], np.int64)
    cftime = require("cftime", "netcdf", "Reading a time coordinate")
    dates = cftime.num2date(whole, f"microseconds since {origin}", calendar)
    return [
        f"{date.isoformat(' ', 'microseconds')}{count % 1000:03d}" if count % 1000 else str(date)
        for date, count in zip(dates, counts, strict=True)
    ]

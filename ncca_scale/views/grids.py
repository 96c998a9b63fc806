"""The cells of a field, matched to those of another by their coordinates."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ncca_scale.errors import InputError
from ncca_scale.views.base import Dimension
from ncca_scale.views.checks import listed
from ncca_scale.views.conventions import coordinate_ids, seconds_in
from ncca_scale.views.levels import level_code
from ncca_scale.views.spellings import exact

_DEGREES = re.compile(r"(?:nav_|[xrn])?(lat|lon)(?:itude|gitude|g)?s?", re.IGNORECASE)
_PRECISION = 1e-6  # Relative. A grid may have been stored in single precision.
_FIX = (
    "Put it on the same grid with the same names, as rename and interp_like do in xarray, or pass "
    "a plain array to match cells by position."
)


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attributes: Mapping[str, Any]


def is_degrees(name: str) -> bool:
    return bool(_DEGREES.fullmatch(name))


def is_latitude(name: str, attributes: Mapping[str, Any]) -> bool:
    units = str(attributes.get("units")).lower()
    return _kind(name) == "lat" or bool(re.fullmatch(r"degrees?_?n(orth)?", units))


def is_longitude(name: str) -> bool:
    return _kind(name) == "lon"


def dimension(name: str, size: int, coordinates: Mapping[str, Coordinate]) -> Dimension:
    """Describe an axis by its own coordinate, or else by the mean position of each step."""
    if name in coordinates:
        _, values, attributes = coordinates[name]
        if values.dtype.kind == "m":
            return Dimension(name, size, None, values / np.timedelta64(1, "s"))
        if values.dtype.kind not in "iuf" or " since " in str(attributes.get("units")):
            texts = coordinate_ids(values, attributes, name).tolist()
            return Dimension(name, size, None, np.array([level_code(exact(t)) for t in texts]))
        steps = values * np.float64(attributes.get("scale_factor", 1))
        steps = (steps + attributes.get("add_offset", 0)) * (seconds_in(attributes) or 1)
        return Dimension(name, size, _digest(values), steps)
    positions = [
        # The weight keeps a step north apart from a step east.
        np.moveaxis(values % 360 * np.e if _kind(key) == "lon" else values, dims.index(name), 0)
        for key, (dims, values, _) in coordinates.items()
        if is_degrees(key) and name in dims and values.dtype.kind in "iuf"
    ]
    means = [np.nan_to_num(each).reshape(size, -1).mean(axis=1, dtype="f8") for each in positions]
    return Dimension(name, size, None, np.sum(means, axis=0) if means else None)


def cell_order(
    found: Sequence[Dimension], known: Sequence[Dimension], name: str, owner: str
) -> np.ndarray:
    """Return where each cell of the ``known`` grid is among the flattened cells of ``found``."""
    free, cells = list(found), np.zeros(1, np.int64)
    strides = {dim.name: np.prod([d.size for d in found[at + 1 :]]) for at, dim in enumerate(found)}
    kinds = {_kind(dim.name) for dim in known}
    for dim in known:
        # A dimension that was renamed is told by its coordinate, or by its size.
        candidates = (
            [own for own in free if own.name == dim.name]
            or [own for own in free if _kind(own.name) == _kind(dim.name)]
            or [o for o in free if _kind(o.name) not in kinds and _steps(o, dim) is not None]
        )
        if dim.size == 1 and not any(_kind(own.name) == _kind(dim.name) for own in candidates):
            continue
        if len(candidates) != 1:
            raise InputError(
                f"{name} has the dimensions {listed([own.name for own in found], 10)}, and none "
                f"is clearly {dim.name!r} of {owner}, by its name or its coordinate. {_FIX}"
            )
        if (steps := _steps(own := candidates[0], dim)) is None:
            raise InputError(
                f"{name} has {own.size:,} steps of {own.name!r}, whose coordinate does not hold "
                f"the {dim.size:,} of {owner}. {_FIX}"
            )
        free.remove(own)
        cells = np.add.outer(cells, steps * int(strides[own.name])).ravel()
    if extra := [own.name for own in free if own.size > 1]:
        raise InputError(f"{name} has the dimensions {listed(extra)}, unlike {owner}. {_FIX}")
    return cells


def _kind(name: str) -> str:
    return found[1].lower() if (found := _DEGREES.fullmatch(name)) else name.lower()


def _digest(values: np.ndarray) -> str:
    """The same in single and double precision."""
    return xxhash.xxh3_64_hexdigest((values.astype("<f4") + 0).tobytes())


def _steps(own: Dimension, known: Dimension) -> np.ndarray | None:
    """Return the place in ``own`` of each step of ``known``; None unless it has them all."""
    in_order, values, sought = np.arange(own.size), own.coordinate, known.coordinate
    if values is None or (sought is None and not (known.digest and own.digest)):
        return in_order if own.size == known.size else None
    if sought is None:
        orders = in_order, in_order[::-1], np.argsort(values), np.argsort(-values)
        if own.digest == known.digest:
            return in_order
        return next((order for order in orders if _digest(values[order]) == known.digest), None)
    ticks = np.unique(np.nan_to_num(sought))
    tolerance = np.diff(ticks / 4).min(initial=_PRECISION * np.abs(ticks).max())
    if own.size == known.size and np.allclose(values, sought, 0, tolerance, equal_nan=True):
        return in_order
    if _kind(known.name) == "lon":  # From 0 to 360, or from -180 to 180.
        tolerance = max(tolerance, 360 * 2.0**-23)
        values, sought = (values + 2 * tolerance) % 360, (sought + 2 * tolerance) % 360
    order = np.argsort(values)
    first = np.searchsorted(values, sought - tolerance, "left", order)
    last = np.searchsorted(values, sought + tolerance, "right", order)
    distinct = (last - first == 1).all() and len(np.unique(first)) == len(first)
    return order[first] if distinct else None

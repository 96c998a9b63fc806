"""Checking settings, and their form in a model's JSON."""

import math
import re
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.options import ReadOptions

T = TypeVar("T")

MAX_NEIGHBORS = 4096
AUTO_DIMS = 100
_MOST_LAGS = 4096
STORED_WEIGHTS = "v/column_weights"
"""What a model's settings have in the place of weights, which are among its arrays."""
# Where and how loudly a fit ran is no part of its model, and a URL might hold a password.
_NOT_STORED = ("work_dir", "verbose")


def whole(name: str, value: Any, lowest: int = 1, highest: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not lowest <= int(value) <= highest
    ):
        span = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"{name} is {value!r}; use a whole number {span}.")
    return int(value)


def number(
    name: str, value: Any, *, zero: bool = False, highest: float = 1e100, also: str = ""
) -> float:
    """Return a positive number; with ``zero``, 0 will do."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and (0 < float(value) <= highest or (zero and value == 0))):
        span = ("of at least 0" if zero else "above 0") + (
            f", at most {highest:g}" if highest < 1e100 else ""
        )
        raise InputError(f"{name} is {value!r}; use a number {span}{also}.")
    return float(value)


def seconds(name: str, value: Any) -> float:
    found = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(value, str) and (parts := re.fullmatch(r"([\d.]+) *(s|m|min|h|)", value.strip())):
        with suppress(ValueError):
            found = float(parts[1]) * {"m": 60, "min": 60, "h": 3600}.get(parts[2], 1)
    return number(name, found, also=", in seconds, or text such as '90s', '10m' or '2h'")


def one_of(name: str, value: Any, choices: Collection[str | None]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; use True or False.")
    return bool(value)


def bandwidth(name: str, value: Any) -> float | str:
    adaptive = isinstance(value, str) and value == "adaptive"
    return value if adaptive else number(name, value, also=", or 'adaptive'")


def optional(check: Callable[[str, Any], T]) -> Callable[[str, Any], T | None]:
    return lambda name, value: None if value is None else check(name, value)


def neighbors(name: str, value: Any) -> int:
    return whole(name, value, highest=MAX_NEIGHBORS)


def dimensions(name: str, value: Any) -> int:
    if value is None:
        return sys.maxsize
    if isinstance(value, str) and value == "auto":
        return AUTO_DIMS
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(
            f"{name} is {value!r}; use a number of dimensions, 'auto', or None for all."
        )
    return int(value)


def lags(name: str, value: Any) -> tuple[int, ...] | None:
    """Return ascending offsets, or None if there is only the row itself."""
    offsets = value
    if isinstance(value, str) and (ends := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", value.strip())):
        offsets = range(int(ends[1]), int(ends[2]) + 1)
    elif value is None or (_is_whole(value) and value >= 0):
        offsets = range(-int(value or 0), 1)
    if not (
        _is_flat(offsets)
        and 0 < len(offsets) <= _MOST_LAGS
        and all(map(_is_whole, offsets))
        and len({*offsets}) == len(offsets)
    ):
        raise InputError(
            f"{name} is {value!r}; use a number of earlier rows, or up to {_MOST_LAGS:,} distinct "
            "offsets such as [-2, -1, 0]: for all views, or one of these for each."
        )
    return None if [*offsets] == [0] else tuple(sorted(map(int, offsets)))


def are_offsets(value: Any) -> bool:
    """Whether a sequence can only be offsets, and not a count for each view."""
    is_whole = _is_flat(value) and all(map(_is_whole, value))
    return isinstance(value, range) or (is_whole and min(value, default=0) < 0)


def column_weights(name: str, value: Any) -> Any:
    """They are checked against the view's columns once that is open."""
    is_word = isinstance(value, str) and value != "coslat" and not {".", "/"} & {*value}
    if is_word or isinstance(value, Real):
        raise InputError(
            f"{name} is {value!r}; use 'coslat', an array with a number for each column, or a path."
        )
    return value


def are_weights(value: Any) -> bool:
    """Whether it is one view's weights, and not a list of each view's."""
    return not isinstance(value, tuple | list) or all(isinstance(item, Real) for item in value)


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_flat(value: Any) -> bool:
    return isinstance(value, tuple | list | range) or getattr(value, "ndim", 0) == 1


def each(name: str, value: Any, check: Callable[[str, Any], T], n_views: int) -> tuple[T, ...]:
    """Return a setting for each view, given one value or one for each."""
    values = list(value) if isinstance(value, tuple | list) or np.ndim(value) == 1 else [value]
    if len(values) not in (1, n_views):
        raise InputError(f"{name} is {value!r}; use one value, or one for each view.")
    return tuple(check(name, values[at % len(values)]) for at in range(n_views))


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole("random_state", random_state, lowest=0)


def to_json(settings: dict[str, Any]) -> dict[str, Any]:
    forms = {"column_weights": _without_weights, "lags": _plain_lags}
    return {n: forms.get(n, _plain)(value) for n, value in settings.items() if n not in _NOT_STORED}


def from_json(settings: dict[str, Any]) -> dict[str, Any]:
    restored: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in settings.items()
    }
    if restored.get("read_options"):
        restored["read_options"] = ReadOptions(**restored["read_options"])
    return restored


def _plain_lags(value: Any) -> Any:
    """As a bare list, ``range(2)`` would come back as a count for each view."""
    return _plain([value] if are_offsets(value) else value)


def _without_weights(value: Any) -> Any:
    if not are_weights(value):
        return [*map(_without_weights, value)]
    is_named = value is None or (isinstance(value, str) and value == "coslat")
    return value if is_named else STORED_WEIGHTS


def _plain(value: Any) -> Any:
    if isinstance(value, ReadOptions):
        return asdict(value)
    if isinstance(value, tuple | list | range):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

"""Each setting's check and its words, in groups. Defaults are in the estimators' signatures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from ncca_scale.settings.checks import (
    are_offsets,
    are_weights,
    bandwidth,
    column_weights,
    dimensions,
    each,
    flag,
    lags,
    neighbors,
    number,
    one_of,
    optional,
    seconds,
    whole,
)

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Setting:
    """One with no ``metavar`` is a switch. Its ``flag`` is by default its name."""

    check: Check
    metavar: str | None
    help: str
    per_view: bool = False
    flag: str | None = None
    is_one: Callable[[Any], bool] | None = None
    """Where a view's value may be a sequence: tells that from a value for each view."""


def _choice(*choices: str | None) -> Check:
    return partial(one_of, choices=choices)


def _count(lowest: int, highest: int) -> Check:
    return partial(whole, lowest=lowest, highest=highest)


_from_zero = partial(number, zero=True)
_for_each = partial(Setting, per_view=True)
_units, _landmarks = _count(0, 2048), optional(_count(1, 20_000))

GROUPS: dict[str, dict[str, Setting]] = {
    "result": {
        "n_components": Setting(
            _count(1, 2048), "N", "dimensions of the embedding", flag="components"
        ),
        "check": Setting(flag, None, "judge each component on held-out pairs"),
        "significance": Setting(flag, None, "also find the singular values' noise floor"),
        "random_state": Setting(
            lambda _, value: value, "N", "seed of everything random", flag="seed"
        ),
    },
    "columns": {
        "lags": _for_each(
            lags, "L", "a number of earlier rows, or offsets: -2..2 or -4,-2,0", is_one=are_offsets
        ),
        "column_weights": _for_each(
            column_weights, "W", "coslat, a file of weights, or none", is_one=are_weights
        ),
    },
    "reduction": {
        "normalize": _for_each(
            _choice("log", "clr", "tfidf", None), "N", "for counts: log, clr, tfidf or none"
        ),
        "standardize": _for_each(
            flag, None, "give columns unit variance, in both views or the one named"
        ),
        "metric": _for_each(_choice("euclidean", "cosine"), "M", "euclidean or cosine"),
        "pca": _for_each(dimensions, "D", "dimensions to keep, auto or none"),
    },
    "features": {
        "space": Setting(
            _choice("pca", "cca", "linear", "kernel"),
            "S",
            "where to search: pca, cca, linear or kernel",
        ),
        "space_rank": Setting(_landmarks, "N", "the kernel space's landmarks"),
        "space_rounds": Setting(_count(0, 20), "N", "rounds of learning the kernel's distance"),
        "space_bandwidth": Setting(number, "H", "the kernel space's width"),
        "space_hidden": Setting(_units, "N", "units of networks before a linear space"),
    },
    "variates": {
        "space_ridge": _for_each(optional(number), "R", "regularisation of a learned space"),
        "space_dims": Setting(_landmarks, "D", "variates to keep in a learned space"),
        "space_power": Setting(
            partial(_from_zero, highest=4), "P", "weight of correlation in a learned space"
        ),
    },
    "kernel": {
        "n_neighbors": _for_each(neighbors, "K", "neighbours of each row", flag="neighbors"),
        "bandwidth": _for_each(bandwidth, "H", "the kernel's width, or adaptive"),
        "balance": Setting(flag, None, "make the operator doubly stochastic"),
        "skip_localised": Setting(flag, None, "pass over components of a few rows"),
    },
    "new rows": {
        "extension": _for_each(
            _choice("nadaraya-watson", "local-linear"), "E", "nadaraya-watson or local-linear"
        ),
        "extension_neighbors": _for_each(optional(neighbors), "K", "neighbours of a new row"),
        "extension_bandwidth": _for_each(optional(bandwidth), "H", "kernel width for a new row"),
        "extension_ridge": _for_each(number, "R", "ridge of local-linear weights"),
    },
    "blend": {
        "blend": Setting(
            partial(_from_zero, highest=1), "B", "the share of a smooth map in the embedding"
        ),
        "blend_hidden": Setting(_units, "N", "that map's hidden units; 0 is linear"),
    },
    "search and operator": {
        "search": Setting(
            _choice("auto", "exact", "scan", "nndescent"), "S", "auto, exact, scan or nndescent"
        ),
        "recall": Setting(partial(number, highest=1), "R", "the share of true neighbours to find"),
        "operator": Setting(_choice("factored", "assembled"), "O", "factored or assembled"),
        "keep_operator": Setting(flag, None, "store the assembled operator in the model"),
    },
    "tuning": {
        "scoring": Setting(lambda _, value: value, "S", "correlation or retrieval"),
        "time_limit": Setting(optional(seconds), "T", "for the whole fit, such as 90s, 10m or 2h"),
    },
    "linear views": {
        "linear": Setting(_choice("x", "y"), "VIEW", "plcca's linear view: x or y"),
        "ridge": _for_each(_from_zero, "R", "regularisation of a linear view"),
    },
}
SETTINGS = {name: setting for group in GROUPS.values() for name, setting in group.items()}


def implied_views(values: Mapping[str, Any]) -> int:
    """Return how many views the settings are for, before any view is known."""
    lengths = [
        len(value)
        for name, value in values.items()
        if isinstance(value, tuple | list)
        and not ((is_one := getattr(SETTINGS.get(name), "is_one", None)) and is_one(value))
    ]
    return max([2, *lengths])


def checked(values: Mapping[str, Any], n_views: int) -> SimpleNamespace:
    """Return an estimator's settings, those of the table checked, and if per view as tuples."""

    def check(name: str, value: Any) -> Any:
        if (setting := SETTINGS.get(name)) is None:
            return value
        if setting.is_one and setting.is_one(value):
            value = [value]
        if setting.per_view:
            return each(name, value, setting.check, n_views)
        return setting.check(name, value)

    return SimpleNamespace(**{name: check(name, value) for name, value in values.items()})

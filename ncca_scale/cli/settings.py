"""Flags for the estimators' settings. Only those given are passed on, so defaults live once."""

import argparse
from collections.abc import Collection
from typing import Any

from ncca_scale.errors import InputError
from ncca_scale.registry import METHODS

_WORDS = {"none": None, "true": True, "false": False}


def parse_value(text: str) -> Any:
    """Read a number, true, false, none, a word, or several of these between commas."""
    if "," in text:
        return tuple(parse_value(part) for part in text.split(",") if part.strip())
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return _WORDS.get(text.strip().lower(), text.strip())


class _OneOrPair(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        if len(values) > 2:
            parser.error(f"{option} takes one value, or one for each view; put X and Y first")
        setattr(namespace, self.dest, values[0] if len(values) == 1 else tuple(values))


class _Views(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, values is None or (values == "x", values == "y"))


def _one(metavar: str, kind: Any = parse_value) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind}


def _pair(metavar: str) -> dict[str, Any]:
    return {**_one(metavar), "nargs": "+", "action": _OneOrPair}


_SWITCH = {"action": argparse.BooleanOptionalAction}

# Setting: its flag, how it is parsed, and its help.
_FLAGS: dict[str, tuple[str, dict[str, Any], str]] = {
    "n_components": ("--components", _one("N", int), "dimensions of the embedding"),
    "n_neighbors": ("--neighbors", _pair("K"), "neighbours of each row"),
    "bandwidth": ("--bandwidth", _pair("H"), "the kernel's width, or adaptive"),
    "pca": ("--pca", _pair("D"), "dimensions to keep, auto or none"),
    "standardize": (
        "--standardize",
        {"nargs": "?", "choices": ("x", "y"), "action": _Views},
        "give columns unit variance, in both views or the one named",
    ),
    "metric": ("--metric", _pair("M"), "euclidean or cosine"),
    "search": ("--search", _one("S"), "auto, exact, scan or nndescent"),
    "recall": ("--recall", _one("R", float), "the share of true neighbours to find"),
    "balance": ("--balance", _SWITCH, "make the operator doubly stochastic"),
    "operator": ("--operator", _one("O"), "factored or assembled"),
    "keep_operator": ("--keep-operator", _SWITCH, "store the assembled operator in the model"),
    "extension": ("--extension", _pair("E"), "for new rows: nadaraya-watson or local-linear"),
    "extension_neighbors": ("--extension-neighbors", _pair("K"), "neighbours of a new row"),
    "extension_bandwidth": ("--extension-bandwidth", _pair("H"), "kernel width for a new row"),
    "extension_ridge": ("--extension-ridge", _pair("R"), "ridge of local-linear weights"),
    "space": ("--space", _one("S"), "where to search: pca, cca, linear or kernel"),
    "blend": (
        "--blend",
        _one("B", float),
        "the share of a smooth map in the embedding",
    ),
    "blend_hidden": ("--blend-hidden", _one("N", int), "that map's hidden units; 0 is linear"),
    "normalize": ("--normalize", _pair("N"), "for counts: log, clr, tfidf or none"),
    "skip_localised": ("--skip-localised", _SWITCH, "pass over components of a few rows"),
    "check": ("--check", _SWITCH, "measure the fit on held-out pairs"),
    "space_power": ("--space-power", _one("P", float), "weight of correlation in a learned space"),
    "space_dims": ("--space-dims", _one("D", int), "variates to keep in a learned space"),
    "space_ridge": ("--space-ridge", _pair("R"), "regularisation of a learned space"),
    "space_rank": ("--space-rank", _one("N", int), "the kernel space's landmarks"),
    "space_bandwidth": ("--space-bandwidth", _one("H", float), "the kernel space's width"),
    "space_rounds": ("--space-rounds", _one("N", int), "rounds of learning the kernel's distance"),
    "space_hidden": ("--space-hidden", _one("N", int), "units of networks before a linear space"),
    "significance": ("--significance", _SWITCH, "measure the singular values' noise floor"),
    "linear": ("--linear", _one("VIEW"), "plcca's linear view: x or y"),
    "ridge": ("--ridge", _pair("R"), "regularisation of a linear view"),
    "random_state": ("--seed", _one("N", int), "seed of everything random"),
}


def add_settings(parser: argparse.ArgumentParser, only: Collection[str] = _FLAGS) -> None:
    group = parser.add_argument_group("settings (two values: one for X, one for Y)")
    for name in only:
        flag, parsing, text = _FLAGS[name]
        group.add_argument(flag, dest=name, default=argparse.SUPPRESS, help=text, **parsing)
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any setting by its Python name; commas separate several values",
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", default="ncca", help=f"{', '.join(METHODS)} (default: ncca)")


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    return assigned(args.set, {name: getattr(args, name) for name in _FLAGS if hasattr(args, name)})


def assigned(assignments: list[str], settings: dict[str, Any]) -> dict[str, Any]:
    """Add texts of the form NAME=VALUE to ``settings``, and return those."""
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().replace("-", "_")
        if not (equals and name):
            raise InputError(f"{assignment!r} is not of the form NAME=VALUE.")
        if name in settings:
            raise InputError(f"The setting {name} is given twice. Keep one.")
        settings[name] = parse_value(text)
    return settings

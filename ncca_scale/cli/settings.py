"""Flags for the estimators' settings. Only those given are passed on, so defaults live once."""

import argparse
from collections.abc import Collection
from typing import Any

from ncca_scale.cli.options import may_run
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


class _EachView(argparse.Action):
    """For a setting whose one value may itself be a sequence."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, tuple(values))


class _Views(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, values is None or (values == "x", values == "y"))


def _parsing(name: str, setting: Any) -> dict[str, Any]:
    if name == "standardize":
        return {"nargs": "?", "choices": ("x", "y"), "action": _Views}
    if setting.metavar is None:
        return {"action": argparse.BooleanOptionalAction}
    action = _EachView if setting.is_one else _OneOrPair
    for_each = {"nargs": "+", "action": action} if setting.per_view else {}
    return {"metavar": setting.metavar, "type": parse_value, **for_each}


def add_settings(
    subparsers: Any, parser: argparse.ArgumentParser, only: Collection[str] | None = None
) -> None:
    if not may_run(subparsers, parser):
        return
    from ncca_scale.settings import GROUPS

    for title, settings in GROUPS.items():
        group = parser.add_argument_group(f"settings: {title}")
        for name, setting in settings.items():
            if name in only if only else title != "tuning":
                flag = f"--{setting.flag or name}".replace("_", "-")
                how: Any = {"dest": name, "default": argparse.SUPPRESS, "help": setting.help}
                group.add_argument(flag, **how, **_parsing(name, setting))
    group = parser.add_argument_group("settings (two values: one for X, one for Y)")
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
    from ncca_scale.settings import SETTINGS

    return assigned(
        args.set, {name: getattr(args, name) for name in SETTINGS if hasattr(args, name)}
    )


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

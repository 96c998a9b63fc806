"""The public surface as plain values: names, arguments, commands and flags."""

import argparse
import importlib
import inspect

from ncca_scale import errors
from ncca_scale.cli.entry import build_parser

MODULES = ("ncca_scale", "ncca_scale.baselines", "ncca_scale.datasets", "ncca_scale.evaluation")


def arguments(function):
    """Return each argument as it is written in a signature, with * before a keyword-only one."""
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**"}
    return [
        marks.get(each.kind.name, "")
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def names():
    """Return every public name, with its arguments if it is a function."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing) if inspect.isfunction(thing) else None
            for key, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                if (key.startswith("_") and key != "__init__") or key.endswith("_request"):
                    continue
                ours = inspect.isfunction(value) and value.__module__.startswith("ncca_scale")
                found[f"{path}.{key}"] = arguments(value) if ours else None
    return found


def exceptions():
    """Return each error's exit code and the classes that catch it."""
    return {
        name: [getattr(kind, "exit_code", None), *(base.__name__ for base in kind.__mro__[1:-2])]
        for name, kind in inspect.getmembers(errors, inspect.isclass)
        if issubclass(kind, Exception)
    }


def flags():
    """Return how each command's flags, and its numbered positional arguments, are parsed."""
    found = {}
    [commands] = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [positional.index(action)]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "required": action.required,
                    "default": action.default,
                    "choices": action.choices and list(action.choices),
                }
    return found

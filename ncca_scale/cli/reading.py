"""Flags that say how to read inputs."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncca_scale.views import ReadOptions


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading tables (detected unless given)").add_argument
    add("--id-column", metavar="NAME", help="the column that names, and pairs, the rows")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--delimiter", type=_delimiter, metavar="CHAR", help=r"between cells; \t for a tab")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")


def read_options(args: argparse.Namespace) -> "ReadOptions | None":
    """Return what `add_read_options` parsed, or None if no flag was given."""
    from ncca_scale.views import ReadOptions

    options = ReadOptions(**{f.name: getattr(args, f.name) for f in fields(ReadOptions)})
    return None if options == ReadOptions() else options


def _delimiter(text: str) -> str:
    return "\t" if text in (r"\t", "tab") else text

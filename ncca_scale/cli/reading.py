"""Flags that say how to read inputs."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncca_scale.views import ReadOptions


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading inputs (detected unless given)").add_argument
    add("--id-column", metavar="NAME", help="the column that names, and pairs, the rows")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--delimiter", type=_delimiter, metavar="CHAR", help=r"between cells; \t for a tab")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--missing", choices=("error", "impute", "drop"), help="what to do with gaps (error)")
    turn = "the samples are in the columns: of every view, or of these, such as x"
    add("--transpose", nargs="?", const=True, metavar="VIEWS", help=turn)
    add("--no-transpose", dest="transpose", action="store_const", const=False, help="they are not")
    add("--sample-dim", metavar="NAME", help="the dimension of a field that holds the samples")
    add("--long-form", metavar="SAMPLE,FEATURE,VALUE", help="the columns of a long table")
    add("--ignore-columns", metavar="NAMES", help="columns that are neither features nor ids")
    loose = "match ids that differ in case, or by a suffix such as -1"
    add("--loose-ids", action="store_const", const=True, help=loose)


def read_options(args: argparse.Namespace) -> "ReadOptions | None":
    """Return what `add_read_options` parsed, or None if no flag was given."""
    from ncca_scale.views import ReadOptions

    values = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    given = {name: value for name, value in values.items() if value is not None}
    return ReadOptions(**given) if given else None


def _delimiter(text: str) -> str:
    return "\t" if text in (r"\t", "tab") else text

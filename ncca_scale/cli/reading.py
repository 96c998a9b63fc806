"""Flags that say how to read inputs."""

import argparse
import re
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
    codes = "numbers that stand for a gap, such as -9999,-99.99"
    add("--missing-values", nargs="+", action="extend", metavar="CODES", help=codes)
    # Before Python 3.14, argparse takes -9999,-99.99 and -1e30 for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    turn = "the samples are in the columns: of every view, or of these, such as x"
    add("--transpose", nargs="?", const=True, metavar="VIEWS", help=turn)
    add("--no-transpose", dest="transpose", action="store_const", const=False, help="they are not")
    add("--sample-dim", metavar="NAME", help="the dimension of a field that holds the samples")
    add("--long-form", metavar="SAMPLE,FEATURE,VALUE", help="the columns of a long table")
    add("--ignore-columns", metavar="NAMES", help="columns that are neither features nor ids")
    loose = "match ids that differ in case, or by a suffix such as -1, and times by their period"
    add("--loose-ids", action="store_const", const=True, help=loose)


def read_options(args: argparse.Namespace) -> "ReadOptions | None":
    """Return what `add_read_options` parsed, or None if no flag was given."""
    from ncca_scale.views import ReadOptions

    values = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    passed = {name: value for name, value in values.items() if value is not None}
    return ReadOptions(**passed) if passed else None


def _delimiter(text: str) -> str:
    return "\t" if text in (r"\t", "tab") else text

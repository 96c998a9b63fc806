"""Excel's .xlsx workbooks. A sheet's rows go through the rules for text tables."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from ncca_scale.errors import InputError, require
from ncca_scale.views.base import View
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.members import not_chosen
from ncca_scale.views.formats.text import Text, text_labels, text_view
from ncca_scale.views.limits import MAX_EXPANSION, MAX_SHARED_BYTES, MAX_SHEET_BYTES
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.table import PIECE_BYTES

_MOST_ROWS = 2**20  # The format's own limit.
_MOST_ROW_BYTES = 2**23
_MOST_SPARE_CELLS = 2**24  # Empty ones, beyond 20 for each that has a value.
_FIX = "Save the sheet as CSV."
_ROW = re.compile(rb"<(?:\w+:)?row[ >/]")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


def read_view(location: Location, context: Context) -> View:
    with _open(location, context) as (text, selection):
        return text_view(text, selection)


def open_labels(location: Location, context: Context) -> Labels:
    with _open(location, context) as (text, selection):
        return text_labels(text, selection)


@contextmanager
def _open(location: Location, context: Context) -> Iterator[tuple[Text, str | None]]:
    require("defusedxml", "excel", "Reading a workbook")  # openpyxl then refuses XML entities.
    openpyxl = require("openpyxl", "excel", "Reading a workbook")
    with open_file(location.url) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About what it could not save again.
        stale = _survey(file, context.name)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheet, selection = _choose(book, location.member, context.name)
            if stale:
                context.warn(
                    f"{context.name} has formulas that no spreadsheet program has calculated, so "
                    "their cells are empty or 0. Open it in one, and save it."
                )
            options = replace(context.options, delimiter="\t")
            lines = _lines(sheet, options.decimal or ".", context.name)
            yield Text(lines, replace(context, options=options), from_sheet=True), selection


def _survey(file: IO[bytes], name: str) -> bool:
    """Check the limits before any XML is parsed. Return whether formulas await calculation."""
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        sheets = [e for e in entries if re.search(r"worksheets/[^/]*$", e.filename)]
        shared = [
            e
            for e in entries
            if e not in sheets and not re.search("media|pivot|calcChain", e.filename)
        ]
        for parts, limit, what in (
            (
                entries,
                MAX_EXPANSION * file.seek(0, 2) + PIECE_BYTES,
                f"{MAX_EXPANSION} times its size",
            ),
            (sheets, MAX_SHEET_BYTES, f"{MAX_SHEET_BYTES:,} bytes of sheets"),
            (shared, MAX_SHARED_BYTES, f"{MAX_SHARED_BYTES:,} bytes of text and styles"),
        ):
            if sum(part.file_size for part in parts) > limit:
                raise InputError(f"{name} expands to more than {what}, which is the limit. {_FIX}")
        formulas = [_survey_sheet(archive, sheet, name) for sheet in sheets]
        books = [archive.read(e) for e in shared if e.filename.startswith("xl/workbook")]
        if any(b"purl.oclc.org/ooxml/spreadsheetml" in book for book in books):
            raise InputError(
                f"{name} is a Strict Open XML workbook, which ncca-scale does not read. Save it "
                "as an ordinary Excel Workbook (.xlsx), or as CSV."
            )
        return any(formulas) and any(b'fullCalcOnLoad="1"' in book for book in books)


def _survey_sheet(archive: zipfile.ZipFile, sheet: zipfile.ZipInfo, name: str) -> bool:
    rows, since_row, formulas = 0, 0, False
    with archive.open(sheet) as file:
        while piece := file.read(2**20):
            count = len(_ROW.findall(piece))
            rows, since_row = rows + count, 0 if count else since_row + len(piece)
            formulas = formulas or bool(_FORMULA.search(piece))
            if rows > _MOST_ROWS or since_row > _MOST_ROW_BYTES:
                raise InputError(
                    f"{name} has a sheet past the limit of {_MOST_ROWS:,} rows, of "
                    f"{_MOST_ROW_BYTES:,} bytes each. {_FIX}"
                )
    return formulas


def _choose(book: Any, member: str | None, name: str) -> tuple[Any, str | None]:
    """``member`` is ``SHEET`` or ``SHEET/COLUMNS``. With one sheet in use, ``COLUMNS`` will do."""
    title, _, selection = (member or "").partition("/")
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state wrong ones, which would cut the table short.
    for sheet in book.worksheets:
        if sheet.title.strip().casefold() == title.strip().casefold():
            return sheet, selection or None
    used = [sheet for sheet in book.worksheets if any(map(any, islice(sheet.values, 1000)))]
    used = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    if len(used) > 1:
        raise not_chosen(name, member, dict.fromkeys(sheet.title for sheet in used), "sheet")
    return (used or book.worksheets)[0], member


def _lines(sheet: Any, decimal: str, name: str) -> Iterator[str]:
    line = io.StringIO()
    writer, spare = csv.writer(line, delimiter="\t", lineterminator="\n"), _MOST_SPARE_CELLS
    for number, row in enumerate(sheet.values, 1):
        empty = row.count(None)
        spare += 20 * (len(row) - empty) - empty
        if spare < 0 or number > _MOST_ROWS:
            raise InputError(
                f"{name} is nearly all empty cells, up to row {number:,}, and past the limit for "
                "that. Delete the rows and columns outside the table."
            )
        cells = [_text(value, decimal) for value in row] if empty < len(row) else []
        line.seek(0)
        line.truncate()
        writer.writerow(cells)
        yield line.getvalue()


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).splitlines())

"""Private: any input as checked blocks of rows. A format's library is imported when it is met."""

from ncca_scale.views.base import ReadOptions, RowIds, Rows, View
from ncca_scale.views.checks import check_columns
from ncca_scale.views.decoding import read_text
from ncca_scale.views.files import SUFFIXES
from ncca_scale.views.fingerprints import fingerprint
from ncca_scale.views.labels import read_labels
from ncca_scale.views.lazy import LazyRows, lazy_blocks
from ncca_scale.views.pairing import open_pair
from ncca_scale.views.selection import subset, take_rows
from ncca_scale.views.sources import is_chunked, memory_view, open_view

__all__ = [
    "SUFFIXES",
    "LazyRows",
    "ReadOptions",
    "RowIds",
    "Rows",
    "View",
    "check_columns",
    "fingerprint",
    "is_chunked",
    "lazy_blocks",
    "memory_view",
    "open_pair",
    "open_view",
    "read_labels",
    "read_text",
    "subset",
    "take_rows",
]

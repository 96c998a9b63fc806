"""Private: any input as checked blocks of rows. A format's library is imported when it is met."""

from ncca_scale.views.base import ReadOptions, RowIds, Rows, View
from ncca_scale.views.checks import check_columns
from ncca_scale.views.formats.text_lines import read_text
from ncca_scale.views.labels import read_labels
from ncca_scale.views.lazy import LazyRows, lazy_blocks
from ncca_scale.views.objects.annotated import AnnDataPart
from ncca_scale.views.objects.arrays import MemoryIds, is_instance
from ncca_scale.views.pairing.paired import open_pair, open_paired
from ncca_scale.views.selection import subset, take_rows
from ncca_scale.views.sources import fingerprint, is_chunked, memory_view, open_view

__all__ = [
    "AnnDataPart",
    "LazyRows",
    "MemoryIds",
    "ReadOptions",
    "RowIds",
    "Rows",
    "View",
    "check_columns",
    "fingerprint",
    "is_chunked",
    "is_instance",
    "lazy_blocks",
    "memory_view",
    "open_pair",
    "open_paired",
    "open_view",
    "read_labels",
    "read_text",
    "subset",
    "take_rows",
]

"""Private: any input as checked blocks of rows. A format's library is imported when it is met."""

from ncca_scale.views.base import RowIds, Rows, View
from ncca_scale.views.checks import check_columns
from ncca_scale.views.features.conforming import encoded
from ncca_scale.views.features.confounds import Confounds, followed_by, with_confounds
from ncca_scale.views.features.gaps import has_gap, nan_for_gaps
from ncca_scale.views.features.imputation import Imputer
from ncca_scale.views.features.learning import imputed_from
from ncca_scale.views.features.opening import (
    open_incomplete_training,
    open_new,
    open_new_incomplete,
    open_new_pairs,
    open_training,
)
from ncca_scale.views.features.schema import Schema
from ncca_scale.views.formats.detection import arrays_read
from ncca_scale.views.formats.folders import is_dataset
from ncca_scale.views.formats.text_lines import read_text
from ncca_scale.views.labels import read_columns, read_labels
from ncca_scale.views.lazy import LazyRows, lazy_blocks
from ncca_scale.views.objects.annotated import AnnDataPart
from ncca_scale.views.objects.arrays import MemoryIds, is_instance
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.pairing.paired import open_incomplete, open_paired, pairing_of
from ncca_scale.views.selection import spread_rows, subset, take_rows
from ncca_scale.views.sources import fingerprint, is_chunked, memory_view, open_view

__all__ = [
    "AnnDataPart",
    "Confounds",
    "Imputer",
    "LazyRows",
    "MemoryIds",
    "ReadOptions",
    "RowIds",
    "Rows",
    "Schema",
    "View",
    "arrays_read",
    "check_columns",
    "encoded",
    "fingerprint",
    "followed_by",
    "has_gap",
    "imputed_from",
    "is_chunked",
    "is_dataset",
    "is_instance",
    "lazy_blocks",
    "memory_view",
    "nan_for_gaps",
    "open_incomplete",
    "open_incomplete_training",
    "open_new",
    "open_new_incomplete",
    "open_new_pairs",
    "open_paired",
    "open_training",
    "open_view",
    "pairing_of",
    "read_columns",
    "read_labels",
    "read_text",
    "spread_rows",
    "subset",
    "take_rows",
    "with_confounds",
]

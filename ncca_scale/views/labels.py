"""One label for each row, from any input."""

from numbers import Number
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.formats.detection import path_labels
from ncca_scale.views.locations import Location, is_path
from ncca_scale.views.objects.arrays import MemoryIds, array_view, is_instance
from ncca_scale.views.objects.frames import frame_labels
from ncca_scale.views.pairing.matching import HashedIds, rows_for
from ncca_scale.views.sources import as_arrow
from ncca_scale.views.staging import Context, Labels, as_ids


def read_labels(
    source: Any, options: ReadOptions = DETECT, *, rows_of: View | None = None
) -> np.ndarray:
    """Return a 1-D array of numbers or of text.

    Given ``rows_of``, there is one label for each row of that view: matched by id if both have
    ids, and otherwise by position.
    """
    context = Context("labels", options, str, warn_now)
    name = f"labels ({Location.parse(source).label})" if is_path(source) else "labels"
    values, ids = _read(source, context)
    labels = _checked(values, name)
    if rows_of is None:
        return labels
    if ids is not None and rows_of.ids is not None:
        keys = HashedIds(array_view(np.arange(len(ids)), name, ids=MemoryIds(ids)))
        rows = rows_for(HashedIds(rows_of), keys, options, warn_now)
        if rows is not None and rows.min() < 0:
            row = int(rows.argmin())
            lacking = str(rows_of.ids.read(row, row + 1)[0])
            raise InputError(f"{name} has no label for the id {lacking!r} of {rows_of.name}.")
        labels = labels if rows is None else labels[rows]
    if len(labels) != rows_of.n_rows:
        raise InputError(
            f"There are {len(labels):,} {name} for the {rows_of.n_rows:,} rows of "
            f"{rows_of.name}. Give one label for each row."
        )
    return labels


def _read(source: Any, context: Context) -> Labels:
    if is_path(source):
        return path_labels(source, context)
    if is_instance(source, "dask.dataframe", "DataFrame", "Series"):
        source = source.compute()
        if source.index.name is None and source.index.dtype.kind in "iu":
            source = source.reset_index(drop=True)
    if is_instance(source, "pandas", "DataFrame", "Series"):
        return frame_labels(source, context)
    if (table := as_arrow(source)) is not None:
        from ncca_scale.views.objects.arrow import arrow_labels

        return arrow_labels(table, context)
    return np.asarray(source), None


def _checked(values: np.ndarray, name: str) -> np.ndarray:
    if values.size == 0 or values.ndim == 0 or values.size != max(values.shape):
        raise InputError(f"{name} has shape {values.shape}. Give one label for each row.")
    values = values.ravel()
    if values.dtype == object and all(isinstance(value, Number | np.bool_) for value in values):
        values = np.array(values.tolist())
    if values.dtype.kind in "biuf":
        missing = ~np.isfinite(values)
    else:
        values = as_ids(values.tolist(), name)
        missing = values == ""
    if missing.any():
        raise InputError(
            f"{name} has no value at row {missing.argmax()}, counting from 0. Fill in the label."
        )
    return values

"""Values that go with the rows without being features: labels, groups and confounds."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, warn_now
from ncca_scale.views.context import Context, Labels, Scratch
from ncca_scale.views.formats.detection import path_labels
from ncca_scale.views.levels import report_spellings
from ncca_scale.views.locations import Location, is_path, slashed
from ncca_scale.views.missing_values import is_code
from ncca_scale.views.objects.annotated import annotated_labels, is_annotated
from ncca_scale.views.objects.arrays import MemoryIds, array_view, is_instance
from ncca_scale.views.objects.frames import frame_labels
from ncca_scale.views.objects.lists import is_list_of_parts
from ncca_scale.views.options import DETECT, ReadOptions
from ncca_scale.views.pairing.matching import HashedIds, rows_for
from ncca_scale.views.sources import is_arrow
from ncca_scale.views.staging import as_ids

_MOST_NAMES = 100  # A longer list of strings holds values.
_PATH = re.compile(r".*(/|::).*|.*\.(csv|tsv|txt|npy|npz|parquet|h5|h5ad|xlsx|gz|zarr|mat)")


def read_labels(
    source: Any, options: ReadOptions = DETECT, *, rows_of: View | None = None
) -> np.ndarray:
    """Return a 1-D array of numbers or of text.

    Given ``rows_of``, there is one label for each row of that view: matched by id if both have
    ids, and otherwise by position.
    """
    (labels,) = _aligned(source, rows_of, Context("labels", options, str, warn_now)).values()
    return labels


def read_columns(
    spec: Any,
    what: str,
    sources: Sequence[Any],
    views: Sequence[View],
    options: ReadOptions = DETECT,
    warn: Callable[[str], None] = warn_now,
) -> dict[str, np.ndarray]:
    """Return named 1-D arrays, of numbers or of text, with a value for each row of paired views.

    ``spec`` is an array or a data frame, a path with or without ``::COLUMNS``, the name of a
    column in one of the views' ``sources`` (or in its ``obs``), or a short list of names and
    paths. ``what`` is what messages call it. A column that is declared categorical is text.
    """
    context, columns = Context(what, options, str, warn, several=True), dict[str, np.ndarray]()
    for item in _items(spec):
        if _is_name(item):
            found = {item: _own_column(item, sources, views, context)}
        else:
            found = _aligned(item, views[0], context)
        for name, values in found.items():
            where = f"The column {name!r} of {what}"
            if values.dtype.kind not in "biuf":
                report_spellings({*values.tolist()}, where, warn)
            elif what != "groups" and is_code(values, options.missing_values or ()).any():
                raise InputError(f"{where} holds one of the missing_values. Fill it in.")
            columns[name if name not in columns else f"{name} ({len(columns)})"] = values
    return columns


def group_codes(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a number for each row, which rows share if they agree in all the columns."""
    codes = [np.unique(column, return_inverse=True)[1] for column in columns.values()]
    groups = codes[0] if len(codes) == 1 else np.unique(codes, axis=1, return_inverse=True)[1]
    return np.asarray(groups).ravel()


def column_names(spec: Iterable[Any]) -> list[str]:
    """Return the names of views' columns among some arguments of `read_columns`."""
    return [item for each in spec for item in _items(each) if _is_name(item)]


def _items(spec: Any) -> list[Any]:
    if isinstance(spec, str) and _is_name(spec):
        return [name.strip() for name in spec.split(",")]
    names = isinstance(spec, list | tuple) and len(spec) <= _MOST_NAMES
    if names and all(map(is_path, spec)) and len(set(spec)) == len(spec):
        return list(spec)
    return [] if spec is None else [spec]


def _is_name(item: Any) -> bool:
    return isinstance(item, str) and not _PATH.fullmatch(slashed(item)) and not _is_file(item)


def _is_file(text: str) -> bool:
    return "." in text and storage.exists(storage.locate(text))


def _own_column(
    name: str, sources: Sequence[Any], views: Sequence[View], context: Context
) -> np.ndarray:
    reasons = []
    for source, view in zip(sources, views, strict=True):
        try:
            columns, _ = _read(source, replace(context, name=view.name, labels=(name,)))
        except InputError as error:
            reasons.append(str(error))
            continue
        (values,) = columns.values()
        if len(values) == (view.origin or view).n_rows and not view.reshaped:
            return _checked(
                values, f"The column {name!r} of {view.name}", view.input_rows(0, view.n_rows)
            )
        reasons.append(f"In {view.name}, it does not have one value for each sample.")
    raise InputError(
        f"{name!r}, given for {context.name}, is neither a file nor a column of a view. "
        + " ".join(reasons)
    )


def _aligned(source: Any, view: View | None, context: Context) -> dict[str, np.ndarray]:
    name = f"{context.name} ({Location.parse(source).label})" if is_path(source) else context.name
    found, ids = _read(source, context)
    columns = {}
    for key, values in found.items():
        if values.size and values.ndim and values.size == max(values.shape):
            columns[key] = values.ravel()
        elif values.size and values.ndim == 2 and context.several:
            columns |= {f"{key} {at}": column for at, column in enumerate(values.T)}
        else:
            raise InputError(f"{name} has shape {values.shape}. Give one label for each row.")
    if len(lengths := {len(values) for values in columns.values()}) > 1:
        raise InputError(f"The columns of {name} have {listed(sorted(lengths))} values.")
    count = lengths.pop()
    rows = np.arange(count) if view is None else _rows(view, count, ids, name, context)
    return {key: _checked(values, name, rows) for key, values in columns.items()}


def _rows(view: View, count: int, ids: Any, name: str, context: Context) -> np.ndarray:
    """Return which of ``count`` labels belongs to each row of the view."""
    n_input, rows = (view.origin or view).n_rows, view.input_rows(0, view.n_rows)
    if ids is not None and view.ids is not None:
        if count == n_input and np.array_equal(ids[rows], view.ids.read(0, view.n_rows)):
            return rows
        keys = HashedIds(array_view(np.arange(count), name, ids=MemoryIds(ids)))
        found, _ = rows_for(HashedIds(view), keys, context.options, context.warn)
        if found is None:
            return np.arange(count)
        if found.min() < 0:
            lacking = str(view.ids.read(int(found.argmin()), int(found.argmin()) + 1)[0])
            raise InputError(f"{name} has no label for the id {lacking!r} of {view.name}.")
        return found
    if count not in (n_input, view.n_rows):
        raise InputError(
            f"There are {count:,} {name} for the {n_input:,} rows of {view.name}. Give one label "
            "for each row."
        )
    return rows if count == n_input else np.arange(count)


def _read(source: Any, context: Context) -> Labels:
    if is_path(source):
        return path_labels(source, replace(context, folder=Scratch().make))
    if context.labels and is_list_of_parts(source):
        parts = [_read(part, context)[0] for part in source]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, None
    if is_instance(source, "dask.dataframe", "DataFrame", "Series"):
        known = context.labels and {*context.labels} <= {*getattr(source, "columns", ())}
        if context.labels and not known:
            names = listed(list(getattr(source, "columns", ())), 20)
            raise InputError(
                f"{context.name} has no column {listed(context.labels)}. It has {names}."
            )
        source = (source[list(context.labels)] if known else source).compute()
        if source.index.name is None and source.index.dtype.kind in "iu":
            source = source.reset_index(drop=True)
    if is_instance(source, "pandas", "DataFrame", "Series"):
        return frame_labels(source, context)
    if is_arrow(source):
        from ncca_scale.views.objects.arrow import as_tables, stream_labels

        return stream_labels(as_tables(source), None, context)
    if is_annotated(source):
        return annotated_labels(source, context)
    if context.labels:
        raise InputError(f"{context.name} has no named columns.")
    if isinstance(source, list | tuple) and any(item is None for item in source[:_MOST_NAMES]):
        if any(np.ndim(item) for item in source[:_MOST_NAMES]):
            raise InputError(
                f"{context.name} is a list of arrays and None. One table of {context.name} serves "
                "every view: pass it alone."
            )
    elif isinstance(source, list | tuple) and len({np.shape(item) for item in source[:1000]}) > 1:
        source = np.concatenate(source)  # The values of each of a list of recordings.
    return {context.name: np.asarray(source)}, None


def _checked(values: np.ndarray, name: str, rows: np.ndarray) -> np.ndarray:
    values = values[rows]
    if values.dtype == object and all(isinstance(value, Number | np.bool_) for value in values):
        values = np.array(values.tolist())
        values = values.astype(np.float64) if values.dtype == object else values
    if values.dtype.kind in "biuf":
        missing = ~np.isfinite(values)
    else:
        values = as_ids(values, name)
        missing = np.isin(values, ["", "NaT"])
    if missing.any():
        raise InputError(
            f"{name} has no value at row {rows[missing.argmax()]}, counting from 0. Fill in the "
            "label."
        )
    return values

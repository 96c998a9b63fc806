"""From whatever the user passed to a View."""

import os
import re
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np
import xxhash

from ncca_scale.errors import InputError, NCCAError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import Rows, View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.context import Context, Expected, Scratch
from ncca_scale.views.conventions import unpacked
from ncca_scale.views.fields import as_one_view
from ncca_scale.views.fingerprints import content_digest, stored_at, stored_digest
from ncca_scale.views.formats.anndata_layout import owner_of, with_names
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.detection import open_path, path_dimensions
from ncca_scale.views.formats.hdf5 import Hdf5Node
from ncca_scale.views.formats.hierarchy import tree_view
from ncca_scale.views.formats.nodes import Node
from ncca_scale.views.limits import MAX_COLUMNS
from ncca_scale.views.locations import is_path
from ncca_scale.views.long_form import is_long, pivoted
from ncca_scale.views.missing_values import masked
from ncca_scale.views.objects.annotated import is_annotated, take_apart, variables_of, with_owner
from ncca_scale.views.objects.arrays import array_view, is_instance
from ncca_scale.views.objects.dask_collections import stage_array, stage_frame
from ncca_scale.views.objects.frames import frame_view
from ncca_scale.views.objects.lists import is_list_of_parts, list_view
from ncca_scale.views.options import DETECT, ReadOptions
from ncca_scale.views.reshaping import transposed
from ncca_scale.views.selection import take_columns
from ncca_scale.views.staging import stage_ids, staged_copy
from ncca_scale.views.table import PIECE_BYTES, reading


def open_view(
    source: Any,
    name: str,
    job: Job,
    options: ReadOptions = DETECT,
    expected: Expected | None = None,
) -> View:
    """Return ``source`` as a View that the job's tasks can read, staging it if they cannot."""
    return open_for(job, source, job_context(source, name, job, options, expected))


def job_context(
    source: Any, name: str, job: Job, options: ReadOptions, expected: Expected | None
) -> Context:
    # The same input gets the same folders, so a resumed job leaves no second copy.
    key, numbers = cache(lambda: fingerprint(source, options) or uuid.uuid4().hex), count()

    def folder() -> str:
        return job.folder(f"views/{re.sub(r'[^a-zA-Z0-9]+', '-', name)}-{key()}-{next(numbers)}")

    scheduler = getattr(job.engine, "client", "threads")
    return Context(name, options, folder, job.warn, scheduler, job.map, expected)


def open_for(job: Job, source: Any, context: Context) -> View:
    view = open_source(source, context)
    if job.is_remote and not view.portable:
        return staged_copy(view, context)
    return view


def memory_view(
    source: Any, name: str, options: ReadOptions = DETECT, expected: Expected | None = None
) -> View:
    """Open an input without a job. What has to be staged goes to a temporary folder."""
    scratch = Scratch()
    view = open_source(source, Context(name, options, scratch.make, warn_now, expected=expected))
    return replace(view, scratch=(scratch, view.scratch))


def memory_context(name: str, options: ReadOptions, expected: Expected | None = None) -> Context:
    return Context(name, options, Scratch().make, warn_now, expected=expected)


def fingerprint(source: Any, options: ReadOptions = DETECT) -> str | None:
    """Return a digest that changes whenever the content may have; None if nothing can tell."""
    if is_list_of_parts(source):
        digests = [fingerprint(part, options) for part in source]
        return None if None in digests else xxhash.xxh3_128_hexdigest(repr(digests).encode())
    if (location := stored_at(source)) is not None:
        return stored_digest(location, options)
    if not is_chunked(source):
        with suppress(ValueError):  # Opening it will say what is wrong, under the view's own name.
            quiet = replace(memory_context("input", options), warn=lambda doubt: None)
            return content_digest(_open_as_stored(source, quiet), options)
    return None


def dimensions_of(source: Any) -> tuple[str, ...]:
    """Return the names of a field's dimensions, in their stored order, without reading it."""
    if is_list_of_parts(source):
        return dimensions_of(source[0])
    if is_instance(source, "xarray", "Dataset") and source.data_vars:
        source = max(source.data_vars.values(), key=lambda each: each.ndim)
    if is_instance(source, "xarray", "DataArray"):
        return tuple(map(str, source.dims))
    with suppress(NCCAError):  # Opening it will say what is wrong.
        return path_dimensions(source, memory_context("input", DETECT)) if is_path(source) else ()
    return ()


def open_source(source: Any, context: Context) -> View:
    """Return an input with one sample in each row."""
    if isinstance(source, View):
        return source
    view = masked(_open_as_stored(source, context), context.options.missing_values)
    expected = context.expected
    if is_long(view, context):
        return pivoted(view, context)
    turn = context.options.transposes(context.name)
    if turn is None and expected and expected.columns and view.columns != expected.columns:
        turn = _names_in_rows(view, expected.columns)
    if turn:
        view = transposed(view, context)
    ignored = {*(context.options.ignore_columns or ())}
    if met := ignored and ignored.intersection(view.columns or ()):
        context.ignored.update(met)
        view = take_columns(
            view, [at for at, name in enumerate(view.columns or ()) if name not in met]
        )
    return view


def _names_in_rows(view: View, columns: tuple[str, ...]) -> bool:
    """Whether it is the view's rows that have the names of the expected columns."""
    if view.ids is None or view.n_rows > MAX_COLUMNS or {*columns} & {*(view.columns or ())}:
        return False
    return 2 * len({*columns} & {*view.ids.read(0, view.n_rows).tolist()}) > len(columns)


def _open_as_stored(source: Any, context: Context) -> View:
    return _view_of(with_owner(source, context.name), context)


def _view_of(source: Any, context: Context) -> View:
    if type(source) is np.ndarray:
        return array_view(source, context.name)
    if isinstance(source, View):
        return source
    if is_path(source):
        return open_path(source, context)
    if isinstance(source, list | tuple):
        return list_view(source, _open_as_stored, context)
    if is_instance(source, "zarr", "Array", "Group"):
        from ncca_scale.views.formats.zarr_store import ZarrNode

        with reading(context.name):
            return tree_view(ZarrNode.of(source), None, context)
    if is_instance(source, "dask.array", "Array"):
        return stage_array(source, context)
    if is_instance(source, "dask.dataframe", "DataFrame", "Series"):
        return stage_frame(source, context)
    if is_instance(source, "pandas", "DataFrame", "Series"):
        return frame_view(source, context)
    if is_arrow(source):
        from ncca_scale.views.objects.arrow import arrow_view, as_tables, stream_view

        if is_instance(source, "polars", "LazyFrame"):
            return stream_view(as_tables(source), None, context)
        return arrow_view(next(as_tables(source)), context)
    if is_instance(source, "xarray", "Dataset"):
        variables = variables_of(source, context)
        along = replace(context, sample_dim=variables[0].dims[0], expected=None)
        views = [_annotated_view(each, along) for each in variables]
        return views[0] if len(views) == 1 else as_one_view(views, context.name)
    if is_annotated(source):
        return _annotated_view(source, context)
    if is_instance(source, "h5py", "Group"):
        raise InputError(f"{context.name} is an HDF5 group. Pass one of its datasets, or its path.")
    if is_instance(source, "anndata.abc", "CSRDataset", "CSCDataset"):
        arrays = (source.group[key] for key in ("data", "indices", "indptr"))
        parts = Parts(*(_sliced_view(array, context.name) for array in arrays))
        table = sparse_view(parts, source.shape, source.format == "csr", context)
        return _with_names(table, source.group, context)
    if is_instance(source, "h5py", "Dataset"):
        table = unpacked(_sliced_view(source, context.name), source.attrs)
        return _with_names(table, source, context)
    if is_instance(source, "xarray", "Variable"):
        return _sliced_view(source, context.name)
    return array_view(source, context.name)


def is_arrow(source: Any) -> bool:
    polars = is_instance(source, "polars", "LazyFrame", "DataFrame", "Series")
    return polars or is_instance(source, "pyarrow", "Table", "RecordBatch")


def is_chunked(source: Any) -> bool:
    """Whether ``source`` is read piece by piece, so that its transform should be lazy."""
    if isinstance(source, View):
        return source.portable
    if is_list_of_parts(source):
        return any(map(is_chunked, source))
    if is_instance(source, "xarray", "Dataset"):
        return any(each.chunks is not None for each in source.data_vars.values())
    if is_annotated(source):
        source = take_apart(source, memory_context("the input", DETECT)).matrix
    return (
        is_path(source)
        or is_instance(source, "zarr", "Array", "Group")
        or is_instance(source, "dask.array", "Array")
        or is_instance(source, "dask.dataframe", "DataFrame", "Series")
    )


def _annotated_view(source: Any, context: Context) -> View:
    parts = take_apart(source, context)
    table, ids = _view_of(parts.matrix, context), parts.ids
    if ids is not None and table.portable:
        ids = stage_ids(ids, table.n_rows, context)
    columns = parts.columns or table.columns
    return replace(table, ids=ids, columns=columns, dims=parts.dims, fields=parts.fields)


def _with_names(table: View, handle: Any, context: Context) -> View:
    """Add the ids and column names of the AnnData, if any, whose matrix an open handle is."""
    if is_instance(handle, "zarr", "Group"):
        from ncca_scale.views.formats.zarr_store import ZarrNode

        node: Node = ZarrNode.of(handle)
    elif os.path.isfile(handle.file.filename):
        node = Hdf5Node(os.path.abspath(handle.file.filename), handle.name.strip("/"))
    else:
        return table
    with reading(context.name):
        place = owner_of(node)
        return with_names(table, *place, context) if place else table


def _sliced_view(source: Any, name: str) -> View:
    """Wrap a handle on an open file, which only this process can read."""
    reader = partial(_slice, source)
    return View.of(
        name, source.shape, source.dtype, reader, read_overhead=PIECE_BYTES, portable=False
    )


def _slice(source: Any, start: int, stop: int) -> Rows:
    return np.asarray(source[start:stop])

"""From whatever the user passed to a View."""

import re
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, Rows, View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.fingerprints import content_digest, stored_at, stored_digest
from ncca_scale.views.formats.detection import open_path
from ncca_scale.views.formats.hierarchy import tree_view
from ncca_scale.views.locations import is_path
from ncca_scale.views.objects.annotated import is_annotated, take_apart
from ncca_scale.views.objects.arrays import array_view, is_instance
from ncca_scale.views.objects.dask_collections import stage_array, stage_frame
from ncca_scale.views.objects.frames import frame_view
from ncca_scale.views.staging import Context, batches_of, stage, stage_ids
from ncca_scale.views.table import PIECE_BYTES, as_csr, reading


def open_view(source: Any, name: str, job: Job, options: ReadOptions = DETECT) -> View:
    """Return ``source`` as a View that the job's tasks can read, staging it if they cannot."""
    # The same input gets the same folders, so a resumed job leaves no second copy.
    key, numbers = cache(lambda: fingerprint(source, options) or uuid.uuid4().hex), count()

    def folder() -> str:
        return job.folder(f"views/{re.sub(r'[^a-zA-Z0-9]+', '-', name)}-{key()}-{next(numbers)}")

    scheduler = getattr(job.runner, "client", "threads")
    context = Context(name, options, folder, job.warn, scheduler, job.map)
    view = open_source(source, context)
    if job.runner.remote and not view.portable:
        named = replace(context, name=view.name)
        return stage(named, batches_of(view), columns=view.columns, tabular=view.tabular)
    return view


def memory_view(source: Any, name: str, options: ReadOptions = DETECT) -> View:
    """Wrap data that is in this process's memory: anything for which `is_chunked` is false."""
    return open_source(source, Context(name, options, partial(_no_folder, name), warn_now))


def fingerprint(source: Any, options: ReadOptions = DETECT) -> str | None:
    """Return a digest that changes whenever the content may have; None if nothing can tell."""
    if (location := stored_at(source)) is not None:
        return stored_digest(location, options)
    if not is_chunked(source):
        with suppress(ValueError):  # Opening it will say what is wrong, under the view's own name.
            return content_digest(
                open_source(source, Context("input", options, str, lambda doubt: None)), options
            )
    return None


def open_source(source: Any, context: Context) -> View:
    if type(source) is np.ndarray:
        return array_view(source, context.name)
    if isinstance(source, View):
        return source
    if is_path(source):
        return open_path(source, context)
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
    if (table := as_arrow(source)) is not None:
        from ncca_scale.views.objects.arrow import arrow_view

        return arrow_view(table, context)
    if is_annotated(source):
        return _annotated_view(source, context)
    if is_instance(source, "h5py", "Group"):
        raise InputError(f"{context.name} is an HDF5 group. Pass one of its datasets, or its path.")
    if _is_sliced(source):
        return _sliced_view(source, context.name)
    return array_view(source, context.name)


def as_arrow(source: Any) -> Any:
    """Return a polars or pyarrow table as a pyarrow Table, and anything else as None."""
    if is_instance(source, "polars", "LazyFrame"):
        source = source.collect()
    if is_instance(source, "polars", "Series"):
        source = source.to_frame("0")
    if is_instance(source, "polars", "DataFrame"):
        return source.to_arrow()
    if is_instance(source, "pyarrow", "Table", "RecordBatch"):
        import pyarrow

        return pyarrow.table(source)
    return None


def is_chunked(source: Any) -> bool:
    """Whether ``source`` is read piece by piece, so that its transform should be lazy."""
    if isinstance(source, View):
        return source.portable
    if is_annotated(source):
        source = take_apart(source, Context("the input", DETECT, str, warn_now)).matrix
    return (
        is_path(source)
        or is_instance(source, "zarr", "Array", "Group")
        or is_instance(source, "dask.array", "Array")
        or is_instance(source, "dask.dataframe", "DataFrame", "Series")
    )


def _annotated_view(source: Any, context: Context) -> View:
    parts = take_apart(source, context)
    table = open_source(parts.matrix, context)
    ids: Any = parts.ids
    if ids is not None and table.portable:
        ids = stage_ids(ids, table.n_rows, context)
    return replace(table, ids=ids, columns=parts.columns or table.columns)


def _is_sliced(source: Any) -> bool:
    """Whether ``source`` is a handle on an open file, which only this process can read."""
    return (
        is_instance(source, "h5py", "Dataset")
        or is_instance(source, "xarray", "Variable")
        or is_instance(source, "anndata.abc", "CSRDataset", "CSCDataset")
    )


def _sliced_view(source: Any, name: str) -> View:
    if getattr(source, "format", None) == "csc":
        return array_view(source.to_memory(), name)  # Each slice of rows would read all of it.
    density = None
    if getattr(source, "format", None) == "csr":
        density = source.group["data"].shape[0] / max(1, source.shape[0] * source.shape[1])
    reader = partial(_slice, source, density is not None)
    return View.of(
        name,
        source.shape,
        source.dtype,
        reader,
        density=density,
        read_overhead=PIECE_BYTES,
        portable=False,
    )


def _slice(source: Any, sparse: bool, start: int, stop: int) -> Rows:
    if not sparse:
        return np.asarray(source[start:stop])
    rows = as_csr(source[start:stop])
    rows.sum_duplicates()
    return rows


def _no_folder(name: str) -> str:
    raise InputError(f"{name} is not in memory. Pass an array or a data frame here.")

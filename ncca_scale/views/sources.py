"""From whatever the user passed to a View."""

import re
import uuid
from dataclasses import replace
from typing import Any

from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.dask_collections import stage_array
from ncca_scale.views.files import open_path
from ncca_scale.views.fingerprints import fingerprint
from ncca_scale.views.locations import is_path
from ncca_scale.views.memory import array_table, is_instance
from ncca_scale.views.staging import Context, batches_of, stage


def open_view(source: Any, name: str, job: Job, options: ReadOptions = DETECT) -> View:
    """Return ``source`` as a View that the job's tasks can read, staging it if they cannot."""

    def folder() -> str:
        # The same input gets the same folder, so a resumed job leaves no second copy.
        key = fingerprint(source, options) or uuid.uuid4().hex
        return job.folder(f"views/{re.sub(r'[^a-zA-Z0-9]+', '-', name)}-{key}")

    scheduler = getattr(job.runner, "client", "threads")
    context = Context(name, options, folder, job.warn, scheduler)
    view = open_source(source, context)
    if job.runner.remote and not getattr(view, "portable", True):
        return stage(replace(context, name=view.name), batches_of(view), view.columns)
    return view


def open_source(source: Any, context: Context) -> View:
    if is_path(source):
        return open_path(source, context)
    if is_instance(source, "zarr", "Array"):
        from ncca_scale.views.formats.zarr_store import ZarrNode, zarr_table

        return zarr_table(ZarrNode.of(source), context.name, context.warn)
    if is_instance(source, "dask.array", "Array"):
        return stage_array(source, context)
    return memory_view(source, context.name, context.options)


def memory_view(source: Any, name: str, options: ReadOptions = DETECT) -> View:
    """Wrap data that is in this process's memory."""
    return source if is_view(source) else array_table(source, name)


def is_view(source: Any) -> bool:
    return hasattr(type(source), "read") and hasattr(source, "read_overhead")


def is_chunked(source: Any) -> bool:
    """Whether ``source`` is read piece by piece, so that its transform should be lazy."""
    if is_view(source):
        return getattr(source, "portable", True)
    return (
        is_path(source)
        or is_instance(source, "zarr", "Array")
        or is_instance(source, "dask.array", "Array")
    )

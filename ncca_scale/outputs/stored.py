"""An embedding that was written earlier, as rows with their ids."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.outputs import npy
from ncca_scale.outputs.destination import format_of
from ncca_scale.runtime.job import Job
from ncca_scale.views import MemoryIds, RowIds, View, memory_view, open_view, read_labels
from ncca_scale.views.formats.zarr_store import ZarrNode
from ncca_scale.views.locations import is_path
from ncca_scale.views.options import DETECT
from ncca_scale.views.sources import job_context
from ncca_scale.views.staging import as_ids, stage_ids


def open_embedding(source: Any, name: str, job: Job | None) -> tuple[View, dict[str, Any]]:
    """Also return what its file says of where it came from. A row of NaN had no embedding."""
    view = open_view(source, name, job) if job else memory_view(source, name)
    view, origin = replace(view, allows_gaps=True), origin_of(source)
    if not is_path(source):
        return view, origin
    url = storage.locate(source)
    if url.lower().endswith(".zarr") and storage.exists(f"{url}/ids/zarr.json"):
        view = replace(view, ids=RowIds(partial(_zarr_ids, f"{url}/ids")))
    elif url.lower().endswith(".npy") and storage.exists(npy.ids_url(url)):
        ids: RowIds = MemoryIds(read_labels(npy.ids_url(url), rows_of=view))
        if job and job.is_remote:
            ids = stage_ids(ids, view.n_rows, job_context(source, f"{name} ids", job, DETECT, None))
        view = replace(view, ids=ids)
    return view, origin


def origin_of(source: Any) -> dict[str, Any]:
    if is_path(source):
        with suppress(InputError, OSError, KeyError, ValueError):  # Another program's.
            return format_of(url := storage.locate(source)).attributes(url)
    return {}


def _zarr_ids(url: str, start: int, stop: int) -> np.ndarray:
    return as_ids(ZarrNode(url).values(start, stop).tolist(), url)

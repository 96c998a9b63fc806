"""Computing a view's embedding in tasks, and publishing it."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.outputs.blocks import MARK, Embedding
from ncca_scale.outputs.destination import check_output, format_of
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import Rows, View


def write_embedding(
    out: storage.PathLike,
    view: View,
    function: Callable[[Rows], np.ndarray],
    width: int,
    job: Job,
    *,
    overwrite: bool,
    block_rows: int,
    rows: tuple[int, int] | None = None,
    attributes: dict[str, Any] | None = None,
    inputs: Sequence[storage.PathLike] = (),
) -> None:
    """Write ``function`` of the view's rows as float32, in the format that ``out`` ends with.

    Parameters
    ----------
    function : callable
        Maps n rows to an (n, width) array. It must pickle.
    rows : (start, stop), optional
        The rows to embed; all of them by default.
    attributes : dict, optional
        JSON values to store with the output. CSV has no place for them.
    inputs : sequence of paths
        What the job reads. The output may not be, hold or lie inside any of them.
    """
    url = storage.locate(out)
    confirm = partial(check_output, url, overwrite, inputs)
    confirm()
    start, stop = rows or (0, view.n_rows)
    if not 0 <= start < stop <= view.n_rows:
        raise InputError(f"{view.name} has {view.n_rows:,} rows, so none from {start} to {stop}.")
    marked = {**(attributes or {}), "written_by": MARK}
    block_rows = max(1, min(block_rows, stop - start))
    embedding = Embedding(view, function, width, start, stop - start, block_rows, marked)
    storage.make_folder(os.path.dirname(url))
    format_of(url).write(url, embedding, job, confirm)

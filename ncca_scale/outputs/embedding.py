"""Computing a view's embedding in tasks, and publishing it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.outputs import tabular
from ncca_scale.outputs.blocks import MARK, Embedding
from ncca_scale.outputs.destination import check_output, format_of
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import Rows, View
from ncca_scale.views.fields import Field

_TABLES = (".parquet", ".csv", ".tsv")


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
    columns: Sequence[str] | None = None,
    fields: Sequence[Field] = (),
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
    columns : sequence of str, optional
        Names for values that are not an embedding's components.
    fields : sequence of Field
        Those whose cells such values are, for a format that has dimensions.
    """
    url = storage.locate(out)
    confirm = partial(check_output, url, overwrite, inputs)
    confirm()
    start, stop = rows or (0, view.n_rows)
    if not 0 <= start < stop <= view.n_rows:
        raise InputError(f"{view.name} has {view.n_rows:,} rows, so none from {start} to {stop}.")
    stored = {**(attributes or {}), "written_by": MARK}
    if columns and not url.lower().endswith((*_TABLES, ".nc")):
        stored["columns"] = list(columns)
    block_rows = max(1, min(block_rows, stop - start))
    embedding = Embedding(
        view, function, width, start, stop - start, block_rows, stored, columns, fields
    )
    storage.prepare_output(url)
    format_of(url).write(url, embedding, job, confirm)


def check_table(
    out: storage.PathLike, overwrite: bool, inputs: Sequence[storage.PathLike] = ()
) -> None:
    """Like `check_output`, for a result that has columns of text."""
    if not storage.locate(out).lower().endswith(_TABLES):
        raise InputError(
            f"This is a table, so end {storage.redact(str(out))} with .parquet, .csv or .tsv."
        )
    check_output(out, overwrite, inputs)


def write_table(
    out: storage.PathLike,
    names: Sequence[str],
    batches: Iterable[Sequence[np.ndarray]],
    attributes: dict[str, Any],
    overwrite: bool,
    inputs: Sequence[storage.PathLike] = (),
) -> None:
    """Write batches of columns, of numbers or text, as Parquet, CSV or TSV."""
    url = storage.locate(out)
    confirm = partial(check_table, url, overwrite, inputs)
    confirm()
    storage.prepare_output(url)
    if url.lower().endswith(".parquet"):
        tabular.stream_parquet(url, names, batches, attributes | {"written_by": MARK}, confirm)
    else:
        tabular.stream_text(url, names, batches, None, confirm)

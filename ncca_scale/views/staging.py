"""Copies of inputs that workers cannot read in place, as blocks in a scratch folder."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.storage.blocks import Block, write_block
from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import ReadOptions, RowIds, Rows, View
from ncca_scale.views.checks import listed
from ncca_scale.views.limits import MAX_ID_CHARACTERS
from ncca_scale.views.table import PIECE_BYTES, Table, as_csr, piece_rows, stack

Batch = tuple[Rows, np.ndarray | None]  # Consecutive rows, and their ids.
Labels = tuple[np.ndarray, np.ndarray | None]  # Values of any kind, and their ids.


@dataclass(frozen=True)
class Context:
    """What opening one input needs from its caller.

    ``folder`` makes a new place to stage it, ``map`` runs tasks, and ``scheduler`` is for dask.
    """

    name: str
    options: ReadOptions
    folder: Callable[[], str]
    warn: Callable[[str], None]
    scheduler: Any = None
    map: Callable[[Any, Any], Iterable[Any]] = map


@dataclass(frozen=True)
class Piece:
    """The record of one staged file: piece ``index`` of those that writer ``part`` wrote."""

    part: int
    index: int
    n_rows: int
    n_columns: int
    dtype: np.dtype
    n_bytes: int
    stored_entries: int | None
    has_ids: bool


def write_pieces(folder: str, part: int, batches: Iterable[Batch]) -> list[Piece]:
    """Write ``batches`` in files small enough that reading a few rows of one wastes little."""
    pieces: list[Piece] = []
    for batch, batch_ids in batches:
        step = max(1, batch.shape[0] * PIECE_BYTES // max(1, _size(batch)))
        for start in range(0, batch.shape[0], step):
            rows = batch if step >= batch.shape[0] else batch[start : start + step]
            arrays = pack(rows)
            if batch_ids is not None:
                arrays["ids"] = batch_ids[start : start + step]
            index, entries = len(pieces), getattr(rows, "nnz", None)
            write_block(f"{folder}/{part}-{index}", arrays)
            n_rows, n_columns = rows.shape
            has_ids = batch_ids is not None
            pieces.append(
                Piece(part, index, n_rows, n_columns, rows.dtype, _size(rows), entries, has_ids)
            )
    return pieces


def staged_table(
    name: str,
    folder: str,
    pieces: list[Piece],
    columns: tuple[str, ...] | None,
    tabular: bool = False,
) -> Table:
    """Return the view of the ``pieces``, in the order given."""
    if not pieces:
        raise InputError(f"{name} is empty: it has no rows.")
    if len(widths := {piece.n_columns for piece in pieces}) > 1:
        raise InputError(f"{name} is not a table: its rows have {listed(sorted(widths))} columns.")
    files = _Files(
        folder,
        np.cumsum([0, *(piece.n_rows for piece in pieces)]),
        np.array([(piece.part, piece.index) for piece in pieces], np.int32),
    )
    shape = int(files.bounds[-1]), pieces[0].n_columns
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    sparse = pieces[0].stored_entries is not None
    entries = sum(piece.stored_entries or 0 for piece in pieces)
    return Table.of(
        name,
        shape,
        dtype,
        _StagedRows(files, shape[1], dtype, sparse),
        read_overhead=2 * max(piece.n_bytes for piece in pieces),
        density=entries / max(1, shape[0] * shape[1]) if sparse else None,
        columns=columns,
        ids=_StagedIds(files) if pieces[0].has_ids else None,
        tabular=tabular,
    )


def stage(
    context: Context,
    batches: Iterable[Batch],
    columns: tuple[str, ...] | None,
    tabular: bool = False,
) -> Table:
    """Stream ``batches`` to the scratch folder."""
    folder = context.folder()
    return staged_table(context.name, folder, write_pieces(folder, 0, batches), columns, tabular)


def stage_view(view: View, context: Context) -> Table:
    """Copy a view that only this process can read."""
    tabular = getattr(view, "tabular", False)
    return stage(replace(context, name=view.name), batches_of(view), view.columns, tabular)


def stage_ids(ids: RowIds, n_rows: int, context: Context) -> RowIds | None:
    """Copy ids out of this process's memory, for a view whose rows are stored already."""
    spans = Partition.of_size(n_rows, 2**16)
    batches = ((np.zeros((stop - start, 1), bool), ids.read(start, stop)) for start, stop in spans)
    return stage(context, batches, None).ids


def side_by_side(folder: str, bands: Iterable[Iterable[Rows]]) -> Iterator[Rows]:
    """Join bands of columns, each cut at the same rows, holding one cut at a time."""
    prefix, shapes = f"{folder}/band-{uuid4().hex}", list[tuple[int, int]]()

    def arrays(band: Iterable[Rows]) -> Iterator[tuple[str, np.ndarray]]:
        for cut, rows in enumerate(band):
            yield from pack(rows, f"{cut}/").items()
        shapes.append((cut + 1, rows.shape[1]))

    try:
        for index, band in enumerate(bands):
            write_block(f"{prefix}-{index}", arrays(band))
        blocks = [(Block(f"{prefix}-{index}"), width) for index, (_, width) in enumerate(shapes)]
        for cut in range(shapes[0][0]):
            # Copied, since each mapped array holds a file descriptor.
            parts = [unpack(block, width, f"{cut}/").copy() for block, width in blocks]
            if isinstance(parts[0], np.ndarray):
                yield np.hstack(parts)
            else:
                import scipy.sparse

                yield scipy.sparse.hstack(parts, format="csr")
    finally:
        for index in range(len(shapes)):
            storage.remove(f"{prefix}-{index}")


def batches_of(view: View) -> Iterator[Batch]:
    step = piece_rows(view)
    for start in range(0, view.n_rows, step):
        stop = min(start + step, view.n_rows)
        yield view.read(start, stop), view.ids.read(start, stop) if view.ids else None


def as_ids(values: Iterable[Any], name: str) -> np.ndarray:
    """Return row names as text. The id 7 is ``"7"`` whether it is stored as 7, 7.0 or b"7"."""
    texts = [value if type(value) is str else _id_text(value) for value in values]
    if max(map(len, texts), default=0) > MAX_ID_CHARACTERS:
        raise InputError(
            f"{name} has an id longer than the limit of {MAX_ID_CHARACTERS:,} characters: "
            f"{listed([max(texts, key=len)])}. Check which column holds the ids."
        )
    return np.array(texts, dtype=str)


def _id_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return "" if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def pack(rows: Rows, prefix: str = "") -> dict[str, np.ndarray]:
    """Return dense or sparse rows as plain arrays, for a block."""
    if isinstance(rows, np.ndarray):
        return {f"{prefix}rows": rows}
    return {f"{prefix}{part}": getattr(rows, part) for part in ("data", "indices", "indptr")}


def unpack(block: Block, n_columns: int, prefix: str = "") -> Rows:
    if f"{prefix}rows" in block:
        return block[f"{prefix}rows"]
    data, indices, indptr = (block[f"{prefix}{part}"] for part in ("data", "indices", "indptr"))
    return as_csr((data, indices, indptr), shape=(len(indptr) - 1, n_columns))


def _size(rows: Rows) -> int:
    return sum(array.nbytes for array in pack(rows).values())


@dataclass(frozen=True, eq=False)
class _Files:
    folder: str
    bounds: np.ndarray
    keys: np.ndarray

    def covering(self, start: int, stop: int) -> Iterator[tuple[Block, slice]]:
        first = int(np.searchsorted(self.bounds, start, "right")) - 1
        for piece in range(first, min(len(self.keys), int(np.searchsorted(self.bounds, stop)))):
            part, index = self.keys[piece]
            low, high = (int(bound) for bound in self.bounds[piece : piece + 2])
            within = slice(max(start, low) - low, min(stop, high) - low)
            yield Block(f"{self.folder}/{part}-{index}"), within


@dataclass(frozen=True, eq=False)
class _StagedRows:
    files: _Files
    n_columns: int
    dtype: np.dtype
    sparse: bool

    def __call__(self, start: int, stop: int) -> Rows:
        parts = (
            unpack(block, self.n_columns)[within]
            for block, within in self.files.covering(start, stop)
        )
        if self.sparse:
            return stack(list(parts))
        rows = np.empty((stop - start, self.n_columns), self.dtype)
        filled = 0
        for part in parts:
            rows[filled : filled + len(part)] = part
            filled += len(part)
        return rows


@dataclass(frozen=True, eq=False)
class _StagedIds:
    files: _Files

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = [block["ids"][within] for block, within in self.files.covering(start, stop)]
        return np.concatenate([np.empty(0, str), *parts])

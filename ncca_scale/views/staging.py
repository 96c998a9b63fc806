"""Copies of inputs that workers cannot read in place, as blocks."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.storage.blocks import Block, mounted, new_root, open_block, write_block
from ncca_scale.storage.blocks.resident import ResidentBlocks
from ncca_scale.storage.exchange import Exchange, Parcels
from ncca_scale.storage.workspace import spill_folder
from ncca_scale.views.base import RowIds, Rows, View
from ncca_scale.views.checks import NoRowsError, listed
from ncca_scale.views.context import Context
from ncca_scale.views.limits import MAX_ID_CHARACTERS
from ncca_scale.views.table import PIECE_BYTES, as_csr, covering, piece_rows, stack

Batch = tuple[Rows, np.ndarray | None]  # Consecutive rows, and their ids.


class Piece(NamedTuple):
    """The record of one staged file. Its ``key`` is its writer's number and its own."""

    key: tuple[int, int]
    shape: tuple[int, int]
    dtype: np.dtype
    n_bytes: int
    stored_entries: int | None
    has_ids: bool


def write_pieces(folder: str, part: int, batches: Iterable[Batch]) -> list[Piece]:
    """Write ``batches`` in files small enough that reading a few rows of one wastes little."""
    pieces: list[Piece] = []
    for batch, ids in batches:
        step = max(1, batch.shape[0] * PIECE_BYTES // max(1, _size(batch)))
        for start in range(0, batch.shape[0], step):
            rows = batch if step >= batch.shape[0] else batch[start : start + step]
            arrays = pack(rows, None if ids is None else ids[start : start + step])
            write_block(f"{folder}/{part}-{len(pieces)}", arrays)
            key, entries = (part, len(pieces)), getattr(rows, "nnz", None)
            pieces.append(Piece(key, rows.shape, rows.dtype, _size(rows), entries, ids is not None))
    return pieces


def staged_view(name: str, folder: str, parts: Iterable[list[Piece]], **details: Any) -> View:
    """Return the view of what each writer wrote, in the order given."""
    pieces = [piece for part in parts for piece in part]
    if not pieces:
        raise NoRowsError.of(name)
    if len(widths := {piece.shape[1] for piece in pieces}) > 1:
        raise InputError(f"{name} is not a table: its rows have {listed(sorted(widths))} columns.")
    bounds = np.cumsum([0, *(piece.shape[0] for piece in pieces)])
    shape, sparse = (int(bounds[-1]), widths.pop()), pieces[0].stored_entries is not None
    keys = np.array([piece.key for piece in pieces], np.int32)
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    files = _StagedFiles(folder, bounds, keys, dtype, shape[1] if sparse else None)
    entries = sum(piece.stored_entries or 0 for piece in pieces)
    return View.of(
        name,
        shape,
        dtype,
        files.rows,
        read_overhead=2 * max(piece.n_bytes for piece in pieces),
        density=entries / max(1, shape[0] * shape[1]) if sparse else None,
        ids=RowIds(files.ids) if pieces[0].has_ids else None,
        **details,
    )


def stage(context: Context, batches: Iterable[Batch], **details: Any) -> View:
    """Stream ``batches`` into blocks."""
    folder = context.folder()
    return staged_view(context.name, folder, [write_pieces(folder, 0, batches)], **details)


def copied(view: View, staged: View) -> View:
    """Return ``view`` as it is read from a staged copy of all or some of its rows."""
    stored = ("n_rows", "dtype", "reader", "chunk_rows", "read_overhead", "density")
    ids = view.ids and staged.ids and replace(staged.ids, seconds=view.ids.seconds)
    return replace(view, portable=True, ids=ids, **{name: getattr(staged, name) for name in stored})


@contextmanager
def local_copy(file: IO[bytes], name: str) -> Iterator[str]:
    """Yield the path of a copy, for a reader that has to seek."""
    with spill_folder() as folder:
        with storage.create(path := f"{folder}/{name}") as copy:
            shutil.copyfileobj(file, copy, PIECE_BYTES)
        yield path


def staged_copy(view: View, context: Context) -> View:
    return copied(view, stage(replace(context, name=view.name), batches_of(view)))


def stage_ids(ids: RowIds, n_rows: int, context: Context) -> RowIds:
    """Copy ids out of this process's memory, for a view whose rows are stored already."""
    spans = Partition.of_size(n_rows, 2**16)
    batches = ((np.zeros((stop - start, 1), bool), ids.read(start, stop)) for start, stop in spans)
    return RowIds(stage(context, batches).ids.read, ids.seconds)  # type: ignore[union-attr]


def side_by_side(bands: Sequence[Iterable[Rows]]) -> Iterator[Rows]:
    """Join bands of columns, each cut at the same rows, holding one cut at a time."""
    widths, cuts = dict[int, int | None](), set[int]()

    def parcels(band: int) -> Parcels:
        for cut, rows in enumerate(bands[band]):
            widths[band] = None if isinstance(rows, np.ndarray) else rows.shape[1]
            cuts.add(cut)
            yield cut, pack(rows)

    with private_blocks() as folder:
        exchange = Exchange(folder, len(bands))
        for band in range(len(bands)):
            exchange.send(band, parcels(band))
        for cut in sorted(cuts):
            # Copied, since each mapped array holds a file descriptor.
            sent = exchange.receive(cut, "rows" if widths[0] is None else "indptr")
            parts = [unpack(parcel, widths[band]).copy() for band, parcel in sent]
            if widths[0] is None:
                yield np.hstack(parts)
            else:
                import scipy.sparse

                yield scipy.sparse.hstack(parts, format="csr")


@contextmanager
def private_blocks() -> Iterator[str]:
    """Yield a folder for blocks that no other process will read."""
    with (
        spill_folder() as spill,
        closing(ResidentBlocks(spill, PIECE_BYTES)) as resident,
        mounted(root := new_root(), resident),
    ):
        yield root


def batches_of(view: View) -> Iterator[Batch]:
    for span in Partition.of_size(view.n_rows, piece_rows(view)):
        yield view.raw(*span), view.ids.read(*span) if view.ids else None


def as_ids(values: Iterable[Any], name: str) -> np.ndarray:
    """Return row names as text. The id 7 is ``"7"`` whether it is stored as 7, 7.0 or b"7"."""
    texts = as_texts(values)
    if max(map(len, texts), default=0) > MAX_ID_CHARACTERS:
        raise InputError(
            f"{name} has an id longer than the limit of {MAX_ID_CHARACTERS:,} characters: "
            f"{listed([max(texts, key=len)])}. Check which column holds the ids."
        )
    return np.array(texts, dtype=str)


def as_texts(values: Iterable[Any]) -> list[str]:
    return [value if type(value) is str else _id_text(value) for value in values]


def _id_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return "" if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def pack(rows: Rows, ids: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Return dense or sparse rows as plain arrays, for a block or a parcel."""
    named = {} if ids is None else {"ids": ids}
    if isinstance(rows, np.ndarray):
        return {"rows": rows, **named}
    return {part: getattr(rows, part) for part in ("data", "indices", "indptr")} | named


def unpack(arrays: Block, sparse_width: int | None) -> Rows:
    if sparse_width is None:
        return arrays["rows"]
    parts = arrays["data"], arrays["indices"], arrays["indptr"]
    return as_csr(parts, shape=(len(parts[2]) - 1, sparse_width))


def _size(rows: Rows) -> int:
    return sum(array.nbytes for array in pack(rows).values())


@dataclass(frozen=True, eq=False)
class _StagedFiles:
    folder: str
    bounds: np.ndarray
    keys: np.ndarray
    dtype: np.dtype
    sparse_width: int | None

    def rows(self, start: int, stop: int) -> Rows:
        parts = (unpack(block, self.sparse_width)[rows] for block, rows in self._cover(start, stop))
        return stack(parts, stop - start, self.dtype)

    def ids(self, start: int, stop: int) -> np.ndarray:
        parts = [block["ids"][rows] for block, rows in self._cover(start, stop)]
        return np.concatenate([np.empty(0, str), *parts])

    def _cover(self, start: int, stop: int) -> Iterator[tuple[Block, slice]]:
        for piece, low, high in covering(self.bounds, start, stop):
            part, index = self.keys[piece]
            yield open_block(f"{self.folder}/{part}-{index}"), slice(low, high)

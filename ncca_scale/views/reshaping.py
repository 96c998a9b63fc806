"""Rows of samples from other layouts: columns of samples, and scattered entries."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.runtime.progress import logger
from ncca_scale.storage.exchange import Exchange, split_by_block
from ncca_scale.views.base import View
from ncca_scale.views.checks import table_shape
from ncca_scale.views.columns import explicit_names
from ncca_scale.views.context import Context
from ncca_scale.views.limits import MAX_ENTRIES
from ncca_scale.views.staging import Batch, as_ids, private_blocks, side_by_side, stage
from ncca_scale.views.table import PIECE_BYTES, Rows, as_csr, row_bytes

ENTRIES_AT_ONCE = 2**20
_MOST_EMPTY_ROWS = 2**24

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.


def transposed(view: View, context: Context) -> View:
    """Return a staged copy whose ids are the view's column names, and the reverse."""
    if view.levels:
        raise view.not_numbers(min(view.levels), ", so its columns cannot be samples")
    shape, context = (view.n_rows, view.n_columns), replace(context, name=view.name)
    size = view.n_rows * row_bytes(view.n_columns, view.dtype, view.density)
    names = view.headings or view.columns
    table_shape(view.name, shape[::-1])
    columns = view.ids and explicit_names(view.ids.read(0, view.n_rows).tolist())
    logger.info("%s: its columns are the samples.", view.name)
    batches = along_axis(view.raw, shape, 1, size, context, names)
    return stage(context, batches, columns=columns, reshaped="transposed")


def along_axis(
    read: Callable[[int, int], Rows],
    shape: Sequence[int],
    axis: int,
    n_bytes: int,
    context: Context,
    ids: Sequence[str] | None = None,
) -> Iterator[Batch]:
    """Yield rows along a later axis of an array, which is read once, in bands of its first."""
    count = 1 + n_bytes // (4 * PIECE_BYTES)
    bands, cuts = (Partition.of_size(shape[at], -(-shape[at] // count)) for at in (0, axis))

    def band(first: int, last: int) -> Iterator[Rows]:
        rows = read(first, last)
        if not isinstance(rows, np.ndarray):
            rows = rows.T.tocsr()
            yield from (rows[start:stop] for start, stop in cuts)
        else:
            rows = np.moveaxis(rows, axis, 0)
            yield from (rows[start:stop].reshape(stop - start, -1) for start, stop in cuts)

    joined = side_by_side([band(*span) for span in bands])
    for rows, (start, stop) in zip(joined, cuts, strict=True):
        yield rows, as_ids(ids[start:stop], context.name) if ids else None


def by_rows(batches: Iterable[Entries], blocks: Partition) -> Iterator[Entries | None]:
    """Yield the entries of each block of rows, numbered within it; None if it has none."""
    with private_blocks() as folder:
        exchange = Exchange(folder, 0)
        for rows, columns, values in batches:
            parcels = split_by_block(
                blocks.block_of(rows), rows=rows, columns=columns, values=values
            )
            exchange.send(exchange.n_senders, parcels)
            exchange = replace(exchange, n_senders=exchange.n_senders + 1)
        for block, (start, _) in enumerate(blocks):
            # Copied, since each mapped array holds a file descriptor.
            found = [parcel.read_all() for _, parcel in exchange.receive(block, "rows")]
            if not found:
                yield None
                continue
            rows, columns, values = (
                np.concatenate([parcel[name] for parcel in found])
                for name in ("rows", "columns", "values")
            )
            yield rows - start, columns, values


def sparse_from_entries(
    batches: Iterable[Entries], shape: Sequence[int], n_entries: int, context: Context
) -> View:
    """Stage entries that come in any order. Those at the same place are summed."""
    n_rows, width = table_shape(context.name, shape)
    if n_rows > n_entries + _MOST_EMPTY_ROWS:
        raise InputError(
            f"{context.name} has {n_rows:,} rows for {n_entries:,} entries, and the limit is "
            f"{_MOST_EMPTY_ROWS:,} more rows than entries. Leave out its empty rows."
        )
    if n_entries > MAX_ENTRIES:
        raise InputError(
            f"{context.name} has {n_entries:,} entries, and the limit is {MAX_ENTRIES:,}. Save it "
            "in CSR form, as .npz or .h5ad."
        )
    step = min(ENTRIES_AT_ONCE, 1 + n_rows * ENTRIES_AT_ONCE // max(1, n_entries))
    blocks = Partition.of_size(n_rows, step)

    def checked(entries: Entries) -> Entries:
        for numbers, size in zip(entries, shape, strict=False):
            if len(numbers) and not 0 <= numbers.min() <= numbers.max() < size:
                raise ValueError("its sparse matrix has an index outside its shape")
        return entries

    def rows() -> Iterator[tuple[Rows, None]]:
        for block, found in enumerate(by_rows(map(checked, batches), blocks)):
            size = blocks.size(block), width
            if found is None:
                yield as_csr(size, dtype=bool), None
            else:
                yield as_csr((found[2], tuple(a.astype("i4") for a in found[:2])), shape=size), None

    return stage(context, rows())

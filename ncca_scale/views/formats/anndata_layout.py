"""The matrices and frames that AnnData and MuData store, in every version of their format."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.checks import listed
from ncca_scale.views.columns import explicit_names
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.conventions import text_of
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.fields import field_view
from ncca_scale.views.formats.nodes import Node, encoding_of, is_group, is_leaf, leaves, shape_of
from ncca_scale.views.levels import merged
from ncca_scale.views.objects.frames import FrameLayout, series_labels
from ncca_scale.views.staging import Batch, as_ids, as_texts, stage
from ncca_scale.views.table import PIECE_BYTES, reading

MATRICES = ("X", "layers/", "obsm/", "raw/X", "raw.X")  # They have a row for each obs.


def is_anndata(opened: Any) -> bool:
    if is_leaf(opened) or "obs" not in opened:
        return False
    return "_index" in opened["obs"].attrs or ("var" in opened and bool(_fields(opened["obs"])))


def choices(opened: Any, labels: bool) -> dict[str, Any]:
    """Return the paths of an AnnData's matrices or of its obs columns, with their shapes."""
    if labels:
        obs = opened["obs"]
        return {f"obs/{key}": shape_of(obs[key] if is_group(obs) else obs) for key in _columns(obs)}
    found = {key: shape_of(item) for key, item in leaves(opened) if key.startswith(MATRICES)}
    records = _fields(opened["obsm"]) if "obsm" in opened else ()
    return found | dict.fromkeys(f"obsm/{key}" for key in records)


def anndata_view(owner: Node, member: str, context: Context) -> View:
    group, _, key = member.partition("/")
    with owner.open() as opened:
        records = opened[group] if group == "obsm" and _fields(opened[group]) else None
        if records is not None:  # Before anndata 0.7, obsm was one array of records.
            dtype, read = records.dtype[key], partial(_column, owner, group, key)
            shape = records.shape + dtype.shape
            table = View.of(context.name, shape, dtype.base, read, read_overhead=4 * PIECE_BYTES)
    if records is None:
        table = matrix_view(owner.at(member), context)
    return with_names(table, owner, member, context)


def owner_of(node: Node) -> tuple[Node, str] | None:
    """Return the AnnData of which ``node`` is a matrix, and the matrix's path in it."""
    member = node.name
    for _ in range(2):
        if (above := node.parent()) is None:
            break
        with above.open() as opened:
            if is_anndata(opened):
                return (above, member) if member.startswith(MATRICES) else None
        node, member = above, f"{above.name}/{member}"
    return None


def with_names(table: View, owner: Node, member: str, context: Context) -> View:
    ids, columns = _index_of(owner, "obs", context.name, context.options.id_column), table.columns
    if len(ids.read(table.n_rows - 1, table.n_rows + 1)) != 1:
        raise ValueError("its matrix and its obs disagree in length")
    if not member.startswith("obsm/"):
        var = f"{member[:4]}var" if member.startswith("raw") else "var"
        columns = explicit_names(
            _index_of(owner, var, context.name).read(0, table.n_columns).tolist()
        )
    return replace(table, ids=ids, columns=columns)


def obs_labels(owner: Node, names: list[str], context: Context) -> Labels:
    with owner.open() as opened:
        known = _columns(opened["obs"])
        known += [_index_key(opened["obs"])]
    if lacking := [name for name in names if name not in known]:
        raise InputError(
            f"{context.name} has no column {listed(lacking)} in obs. It has {listed(known, 20)}."
        )
    columns = {name: _column(owner, "obs", name, 0, None) for name in names}
    ids = _index_of(owner, "obs", context.name, context.options.id_column)
    return columns, ids.read(0, len(columns[names[0]]))


def id_path(owner: Node, context: Context) -> str:
    with owner.at("obs").open() as obs:
        key = _index_key(obs, context.options.id_column)
        return owner.at(f"obs/{key}" if is_group(obs) else "obs").path


def matrix_view(node: Node, context: Context) -> View:
    with node.open() as opened:
        encoding, shape, grouped = encoding_of(opened), shape_of(opened), is_group(opened)
    if not grouped:
        return field_view(node, context)
    if encoding == "dataframe":
        return _frame(node, context)
    if encoding not in ("csr_matrix", "csc_matrix") or shape is None:
        raise InputError(f"{context.name} is not a matrix of numbers: it is stored as {encoding}.")
    return sparse_view(sparse_parts(node, context), shape, encoding == "csr_matrix", context)


def sparse_parts(node: Node, context: Context) -> Parts:
    keys = ("data", "indices", "indptr")
    return Parts(*(node.at(key).view(context.name, context.warn) for key in keys))


def decoded(node: Node, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Read a column, with None for missing values. Categories are text."""
    with node.open() as opened:
        if is_group(opened):
            return series_labels(_series(opened, start, stop))
    return node.values(start, stop)


def _series(column: Any, start: int, stop: int | None) -> Any:
    """Read some rows of a column. anndata decodes what is more than a plain array."""
    import pandas

    if not is_group(column):
        values = column[start:stop]
        return pandas.Series(values if values.dtype.kind in "biuf" else as_texts(values.tolist()))
    import anndata
    from xarray.core.indexing import BasicIndexer

    rows = anndata.experimental.read_elem_lazy(column)[BasicIndexer((slice(start, stop),))]
    return pandas.Series(rows.tolist() if isinstance(rows, np.ndarray) else rows.array)


def read_names(node: Node, name: str, start: int, stop: int) -> np.ndarray:
    with reading(f"the names in {name}"):
        return as_ids(node.values(start, stop).tolist(), name)


def _fields(opened: Any) -> tuple[str, ...]:
    return () if is_group(opened) else tuple(opened.dtype.names or ())


def _index_key(frame: Any, column: str | None = None) -> str:
    if column in _columns(frame):
        return str(column)
    fields = _fields(frame)
    if not fields:
        return text_of(frame.attrs["_index"])
    return next((key for key in ("index", "_index", "smp_names") if key in fields), fields[0])


def _columns(frame: Any) -> list[str]:
    if is_group(frame):
        return [text_of(key) for key in frame.attrs.get("column-order", ())]
    return [key for key in _fields(frame) if key != "index"]


def _column(owner: Node, frame: str, key: str, start: int, stop: int | None) -> np.ndarray:
    with owner.open() as opened:
        records = bool(_fields(opened[frame]))
        levels = f"uns/{key}_categories" if records else f"{frame}/__categories/{key}"
        coded = levels in opened  # As before anndata 0.8.
    node = owner.at(frame)
    values = node.values(start, stop)[key] if records else decoded(node.at(key), start, stop)
    return _categories(values, owner.at(levels).values()) if coded else values


def _categories(codes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.array([*as_texts(levels.tolist()), None], object)[codes]  # A gap has the code -1.


def _index_of(owner: Node, frame: str, name: str, column: str | None = None) -> RowIds:
    """Return a column of an AnnData's frame if it has it, and otherwise its index."""
    with owner.at(frame).open() as opened:
        return RowIds(partial(_read_ids, owner, frame, _index_key(opened, column), name))


def _read_ids(owner: Node, frame: str, key: str, name: str, start: int, stop: int) -> np.ndarray:
    with reading(f"the names in {name}"):
        return as_ids(_column(owner, frame, key, start, stop).tolist(), name)


def _frame(node: Node, context: Context) -> View:
    """Stage a stored data frame, by the rules for one in memory."""
    import pandas

    with node.open() as frame:
        index = frame[_index_key(frame)]
        n_rows = (index["values"] if is_group(index) else index).shape[0]
        columns = {key: frame[key] for key in _columns(frame)}
        spans = Partition.of_size(n_rows, 1000 + PIECE_BYTES // (8 * max(1, len(columns))))
        parts = (
            pandas.DataFrame({key: _series(each, *span) for key, each in columns.items()})
            for span in spans
        )
        head = next(parts)
        layout, levels = FrameLayout.of(head, context, True, outranks=True), []

        def batches() -> Iterator[Batch]:
            for part in chain([head], parts):
                view = layout.view(part, context.name)
                levels.append(view.levels)
                yield view.raw(0, view.n_rows), None

        staged = stage(context, batches(), columns=layout.names(head), tabular=True)
    return replace(staged, levels=merged(levels))

"""The matrices and frames that AnnData and MuData store, in every version of their format."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.checks import listed
from ncca_scale.views.columns import given_names
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.conventions import text_of
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.fields import field_view
from ncca_scale.views.formats.nodes import Node, encoding_of, is_group, is_leaf, leaves, shape_of
from ncca_scale.views.staging import as_ids, as_texts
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
    ids, columns = _index_of(owner, "obs", context.name, context.options.id_column), table.columns
    if len(ids.read(table.n_rows - 1, table.n_rows + 1)) != 1:
        raise ValueError("its matrix and its obs disagree in length")
    if group != "obsm":
        var = f"{member[:4]}var" if member.startswith("raw") else "var"
        columns = given_names(_index_of(owner, var, context.name).read(0, table.n_columns).tolist())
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
        order = list(opened.attrs.get("column-order", ()))
    if not grouped:
        return field_view(node, context)
    if encoding == "dataframe":
        return _frame(node, order, context)
    if encoding not in ("csr_matrix", "csc_matrix") or shape is None:
        raise InputError(f"{context.name} is not a matrix of numbers: it is stored as {encoding}.")
    return sparse_view(sparse_parts(node, context), shape, encoding == "csr_matrix", context)


def sparse_parts(node: Node, context: Context) -> Parts:
    keys = ("data", "indices", "indptr")
    return Parts(*(node.at(key).view(context.name, context.warn) for key in keys))


def decoded(node: Node, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Read a column, with None for missing values. Categories are text."""
    with node.open() as opened:
        encoding = encoding_of(opened)
    if encoding == "categorical":
        return _categories(node.at("codes").values(start, stop), decoded(node.at("categories")))
    if not encoding.startswith("nullable"):
        return node.values(start, stop)
    values, missing = (node.at(key).values(start, stop) for key in ("values", "mask"))
    return np.where(missing, None, values.astype(object)) if missing.any() else values  # type: ignore[call-overload]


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


def _frame(node: Node, names: list[str], context: Context) -> View:
    columns = [matrix_view(node.at(name), context) for name in names]
    return View.of(
        context.name,
        (columns[0].n_rows, len(columns)),
        np.result_type(*(column.dtype for column in columns)),
        partial(_stacked_columns, columns),
        read_overhead=max(column.read_overhead for column in columns),
        columns=tuple(names),
        portable=columns[0].portable,
    )


def _stacked_columns(columns: list[View], start: int, stop: int) -> np.ndarray:
    return np.column_stack([column.reader(start, stop) for column in columns])

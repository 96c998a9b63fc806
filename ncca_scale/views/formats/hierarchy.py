"""Arrays inside zarr and HDF5 groups, including the groups that AnnData writes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.columns import given_names
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_view
from ncca_scale.views.formats.members import check_no_member, choose, not_chosen
from ncca_scale.views.staging import Context, Labels, as_ids
from ncca_scale.views.table import reading

_MATRICES = ("X", "layers/", "obsm/", "raw/X")  # The parts of an AnnData with a row for each obs.
_DEEPEST = 8


class Node(Protocol):
    """A place in a store. What `open` yields has ``attrs``, and a ``shape`` or else members."""

    def at(self, member: str) -> "Node": ...

    def open(self) -> AbstractContextManager[Any]: ...

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray: ...

    def view(self, name: str, warn: Callable[[str], None]) -> View: ...


def tree_view(root: Node, member: str | None, context: Context) -> View:
    owner, member = _find(root, member, context.name, labels=False)
    table = _matrix(owner.at(member), context)
    if not _is_anndata(owner) or not member.startswith(_MATRICES):
        return table
    ids, columns = _obs_ids(owner, context), table.columns
    if len(ids.read(table.n_rows - 1, table.n_rows + 1)) != 1:
        raise ValueError("its matrix and its obs disagree in length")
    if not member.startswith("obsm/"):
        var = owner.at("raw/var" if member.startswith("raw/") else "var")
        columns = given_names(_index_of(var, context.name).read(0, table.n_columns).tolist())
    return replace(table, ids=ids, columns=columns)


def tree_labels(root: Node, member: str | None, context: Context) -> Labels:
    owner, member = _find(root, member, context.name, labels=True)
    values = _column(owner.at(member))
    if _is_anndata(owner) and member.startswith("obs/"):
        return values, _obs_ids(owner, context).read(0, len(values))
    return values, None


def _find(root: Node, member: str | None, name: str, labels: bool) -> tuple[Node, str]:
    """Return the AnnData that holds the array, or else ``root``, and the path from there."""
    with root.open() as top:
        if _is_leaf(top):
            check_no_member(name, member)
            return root, ""
        if member is not None and member not in top:
            raise not_chosen(name, member, _choices(top, "", labels))
        opened = top if member is None else top[member]
        if not _is_matrix(opened, member or ""):
            if any("pandas_type" in item.attrs for _, item in [("", opened), *_members(opened)]):
                raise InputError(f"{name} is a pandas HDFStore. Save the frame as Parquet.")
            prefix = f"{member}/" if member else ""
            default = f"{prefix}X" if _has_obs(opened) and "X" in opened and not labels else None
            member = default or choose(name, None, _choices(opened, prefix, labels))
    parts = str(member).split("/")
    for depth in range(len(parts) - 1, 0, -1):
        owner = root.at("/".join(parts[:depth]))
        if _is_anndata(owner):
            return owner, "/".join(parts[depth:])
    return root, str(member)


def _choices(group: Any, prefix: str, labels: bool) -> dict[str, Any]:
    choices = dict(_leaves(group, prefix))
    if not _has_obs(group):
        return choices
    wanted = tuple(prefix + part for part in (("obs/",) if labels else _MATRICES))
    index = f"{prefix}obs/{group['obs'].attrs['_index']}"
    return {key: shape for key, shape in choices.items() if key.startswith(wanted) and key != index}


def _encoding(opened: Any) -> str:
    encoding = opened.attrs.get("encoding-type", "")
    return encoding.decode() if isinstance(encoding, bytes) else str(encoding)


def _is_leaf(opened: Any) -> bool:
    grouped = ("csr_matrix", "csc_matrix", "categorical", "nullable")
    return not hasattr(opened, "keys") or _encoding(opened).startswith(grouped)


def _is_matrix(opened: Any, path: str) -> bool:
    return _is_leaf(opened) or (_encoding(opened) == "dataframe" and "obsm/" in path)


def _is_anndata(node: Node) -> bool:
    with node.open() as opened:
        return _has_obs(opened)


def _has_obs(opened: Any) -> bool:
    return not _is_leaf(opened) and "obs" in opened and "_index" in opened["obs"].attrs


def _members(group: Any) -> list[tuple[str, Any]]:
    members = group.members() if hasattr(group, "members") else group.items()
    return [(key, item) for key, item in members if item is not None]  # None is a broken link.


def _leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, item in _members(group):
        if _is_matrix(item, prefix + key):
            shape = getattr(item, "shape", item.attrs.get("shape"))
            yield prefix + key, None if shape is None else tuple(shape)
        elif prefix.count("/") < _DEEPEST:
            yield from _leaves(item, f"{prefix}{key}/")


def _matrix(node: Node, context: Context) -> View:
    with node.open() as opened:
        encoding, attributes = _encoding(opened), dict(opened.attrs)
        is_array = not hasattr(opened, "keys")
    if is_array:
        return node.view(context.name, context.warn)
    if encoding == "dataframe":
        return _frame(node, list(attributes["column-order"]), context)
    if encoding not in ("csr_matrix", "csc_matrix"):
        raise InputError(f"{context.name} is not a matrix of numbers: it is stored as {encoding}.")
    parts = (node.at(key).view(context.name, context.warn) for key in ("data", "indices", "indptr"))
    return sparse_view(Parts(*parts), attributes["shape"], encoding == "csr_matrix", context)


def _frame(node: Node, names: list[str], context: Context) -> View:
    columns = [_matrix(node.at(name), context) for name in names]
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


def _column(node: Node, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Read a column of an AnnData's frame, with None for missing values."""
    with node.open() as opened:
        encoding = _encoding(opened)
    if encoding == "categorical":
        codes = node.at("codes").values(start, stop)
        values, missing = _column(node.at("categories"))[codes], codes < 0
    elif encoding.startswith("nullable"):
        values, missing = (node.at(key).values(start, stop) for key in ("values", "mask"))
    else:
        return node.values(start, stop)
    if missing.any():
        values = values.astype(object)
        values[missing] = None
    return values


def _read_ids(node: Node, name: str, start: int, stop: int) -> np.ndarray:
    with reading(f"the names in {name}"):
        return as_ids(_column(node, start, stop).tolist(), name)


def _index_of(frame: Node, name: str, column: str | None = None) -> RowIds:
    """Return a column of an AnnData's frame if it has it, and otherwise its index."""
    with frame.open() as opened:
        key = column if column is not None and column in opened else opened.attrs["_index"]
    return RowIds(partial(_read_ids, frame.at(key), name))


def _obs_ids(owner: Node, context: Context) -> RowIds:
    return _index_of(owner.at("obs"), context.name, context.options.id_column)

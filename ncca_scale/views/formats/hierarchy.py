"""Arrays inside zarr and HDF5 groups, including the groups that AnnData writes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.columns import given_names
from ncca_scale.views.formats.compressed_sparse import Parts, sparse_table
from ncca_scale.views.formats.members import check_no_member, choose, not_chosen
from ncca_scale.views.staging import Context, Labels, as_ids
from ncca_scale.views.table import Table, reading

_MATRICES = ("X", "layers/", "obsm/", "raw/X")  # The parts of an AnnData with a row for each obs.
_DEEPEST = 8


class Node(Protocol):
    """A place in a store. What `open` yields has ``attrs``, and a ``shape`` or else members."""

    def at(self, member: str) -> "Node": ...

    def open(self) -> AbstractContextManager[Any]: ...

    def values(self, start: int = 0, stop: int | None = None) -> np.ndarray: ...

    def table(self, name: str, warn: Callable[[str], None]) -> Table: ...


def tree_table(root: Node, member: str | None, context: Context) -> Table:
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
            if any("pandas_type" in item.attrs for item in (opened, *_groups(opened))):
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


def _groups(group: Any) -> list[Any]:
    return [item for _, item in _members(group) if not _is_leaf(item)]


def _leaves(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, item in _members(group):
        if _is_matrix(item, prefix + key):
            shape = getattr(item, "shape", item.attrs.get("shape"))
            yield prefix + key, None if shape is None else tuple(shape)
        elif prefix.count("/") < _DEEPEST:
            yield from _leaves(item, f"{prefix}{key}/")


def _matrix(node: Node, context: Context) -> Table:
    with node.open() as opened:
        encoding, attributes = _encoding(opened), dict(opened.attrs)
        is_array = not hasattr(opened, "keys")
    if is_array:
        return node.table(context.name, context.warn)
    if encoding == "dataframe":
        return _frame(node, list(attributes["column-order"]), context)
    if encoding not in ("csr_matrix", "csc_matrix"):
        raise InputError(f"{context.name} is not a matrix of numbers: it is stored as {encoding}.")
    parts = (
        node.at(key).table(context.name, context.warn) for key in ("data", "indices", "indptr")
    )
    return sparse_table(Parts(*parts), attributes["shape"], encoding == "csr_matrix", context)


def _frame(node: Node, names: list[str], context: Context) -> Table:
    columns = [_matrix(node.at(name), context) for name in names]
    return Table.of(
        context.name,
        (columns[0].n_rows, len(columns)),
        np.result_type(*(column.dtype for column in columns)),
        _Columns(columns),
        read_overhead=max(column.read_overhead for column in columns),
        columns=tuple(names),
        portable=columns[0].portable,
    )


@dataclass(frozen=True)
class _Columns:
    columns: list[Table]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return np.column_stack([column.reader(start, stop) for column in self.columns])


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


@dataclass(frozen=True)
class _StoredIds:
    node: Node
    name: str

    def read(self, start: int, stop: int) -> np.ndarray:
        with reading(f"the names in {self.name}"):
            return as_ids(_column(self.node, start, stop).tolist(), self.name)


def _index_of(frame: Node, name: str) -> _StoredIds:
    with frame.open() as opened:
        return _StoredIds(frame.at(opened.attrs["_index"]), name)


def _obs_ids(owner: Node, context: Context) -> _StoredIds:
    obs, wanted = owner.at("obs"), context.options.id_column
    with obs.open() as opened:
        if wanted is not None and wanted in opened:
            return _StoredIds(obs.at(wanted), context.name)
    return _index_of(obs, context.name)

"""Finding the named array in a tree of them, and the layout that says what its rows are."""

from typing import Any, NamedTuple

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.dimensions import sample_axis
from ncca_scale.views.fields import as_one_view
from ncca_scale.views.formats import anndata_layout as anndata
from ncca_scale.views.formats.fields import data_variables, field_labels, id_node
from ncca_scale.views.formats.foreign import refuse_foreign
from ncca_scale.views.formats.members import check_no_member, choose, not_chosen
from ncca_scale.views.formats.nodes import (
    Node,
    encoding_of,
    is_group,
    is_leaf,
    is_matrix,
    leaves,
    members,
    shape_of,
)
from ncca_scale.views.formats.single_cell import cells_view


class _Place(NamedTuple):
    """``member`` is the path from ``owner``, which may be an AnnData."""

    owner: Node
    member: str
    annotated: bool = False

    @property
    def node(self) -> Node:
        return self.owner.at(self.member)

    @property
    def has_obs(self) -> bool:
        return self.annotated and self.member.startswith(anndata.MATRICES)


def tree_view(root: Node, member: str | None, context: Context) -> View:
    if cells := cells_view(root, member, context):
        return cells
    if len(names := _variables(root, member, context)) > 1:
        return as_one_view([tree_view(root, name, context) for name in names], context.name)
    place = _find(root, member, context.name, labels=False)
    if place.has_obs:
        return anndata.anndata_view(place.owner, place.member, context)
    return anndata.matrix_view(place.node, context)


def tree_labels(root: Node, member: str | None, context: Context) -> Labels:
    first, *others = (
        (member or "").split(",") if context.several and not context.labels else [member]
    )
    first = _variables(root, first, context)[0] if context.labels else first
    place = _find(root, first or None, context.name, labels=not context.labels)
    if place.annotated and (context.labels or place.member.startswith("obs/")):
        names = context.labels or [name.rpartition("obs/")[2] for name in (place.member, *others)]  # type: ignore[union-attr]
        return anndata.obs_labels(place.owner, list(names), context)
    with place.node.open() as opened:
        grouped = is_group(opened)
    if grouped and not context.labels:
        return {place.member: anndata.decoded(place.node)}, None
    columns, ids = field_labels(place.node, context)
    for other in others:
        columns |= tree_labels(root, other, context)[0]
    return columns, ids


def tree_dimensions(root: Node, member: str | None, context: Context) -> tuple[str, ...]:
    place = _find(root, _variables(root, member, context)[0], context.name, labels=False)
    return () if place.has_obs else place.node.dimensions()


def tree_paths(root: Node, member: str | None, context: Context) -> list[str]:
    """Return where the matrix and its ids are."""
    if len(several := _variables(root, member, context)) > 1:
        return [*dict.fromkeys(p for each in several for p in tree_paths(root, each, context))]
    place = _find(root, member, context.name, labels=False)
    if place.has_obs:
        return [place.node.path, anndata.id_path(place.owner, context)]
    names = place.node.dimensions()
    ids = id_node(place.node, names[sample_axis(names, context)], context) if names else None
    return [node.path for node in (place.node, ids) if node is not None]


def _variables(root: Node, member: str | None, context: Context) -> list[str | None]:
    """``::u,v`` names several, unless an array has that very name. A model names its own."""
    if member is None and context.expected and not context.labels:
        with root.open() as top:
            member = context.expected.variables if is_group(top) else None
    if member is None or "," not in member:
        return [member]
    with root.open() as top:
        is_one = is_leaf(top) or member in top or anndata.is_anndata(top)
    return [member] if is_one else [name.strip() for name in member.split(",")]


def _find(root: Node, member: str | None, name: str, labels: bool) -> _Place:
    place = _search(root, member, name, labels)
    # The path or the object may lead into an AnnData, as cells.zarr/X does.
    owner = None if place.annotated else anndata.owner_of(place.node)
    return _Place(*owner, annotated=True) if owner else place


def _search(root: Node, member: str | None, name: str, labels: bool) -> _Place:
    with root.open() as top:
        if member is None and encoding_of(top) == "dataframe":
            return _Place(root, "")
        if is_group(top) and "format-url" in top.attrs and "observation" in top and not member:
            refuse_foreign(name, b"", ".biom")
        if is_leaf(top):
            check_no_member(name, member)
            return _Place(root, "")
        if "mod" in top and is_group(top["mod"]) and anndata.is_anndata(top):
            member = _in_modalities(top, member, name, labels)
        parts = member.split("/") if member else []
        for depth in range(len(parts), -1, -1):
            path, rest = "/".join(parts[:depth]), "/".join(parts[depth:])
            if (not path or path in top) and anndata.is_anndata(
                owner := top[path] if path else top
            ):
                return _Place(root.at(path), _in_anndata(owner, path, rest, name, labels), True)
        if member is not None and member not in top:
            raise not_chosen(name, member, _choices(root, top, ""))
        opened = top if member is None else top[member]
        if is_matrix(opened, member or ""):
            return _Place(root, str(member))
        if any("pandas_type" in item.attrs for _, item in [("", opened), *members(opened)]):
            raise InputError(f"{name} is a pandas HDFStore. Save the frame as Parquet.")
        member = choose(name, None, _choices(root, opened, f"{member}/" if member else ""))
    return _search(root, member, name, labels)


def _choices(root: Node, group: Any, prefix: str) -> dict[str, Any]:
    found = data_variables(root, dict(leaves(group, prefix)))
    return {path: shape_of(item) for path, item in found.items()}


def _in_modalities(top: Any, member: str | None, name: str, labels: bool) -> str | None:
    modalities = [key for key, _ in members(top["mod"])]
    first = (member or "").partition("/")[0]
    if first in modalities or (member and first not in top and f"mod/{first}" in top):
        return f"mod/{member}"
    if labels or (member and first in top):
        return member
    return f"mod/{choose(name, member, dict.fromkeys(modalities))}"


def _in_anndata(owner: Any, path: str, member: str, name: str, labels: bool) -> str:
    if member == "raw/X" and "raw.X" in owner:
        return "raw.X"
    if not member and not labels and "X" in owner:
        return "X"
    if member and member in owner and is_matrix(owner[member], member):
        return member
    prefix = f"{path}/" if path else ""
    found = {prefix + key: shape for key, shape in anndata.choices(owner, labels).items()}
    if below := {
        key: shape for key, shape in found.items() if key.startswith(f"{prefix}{member}/")
    }:
        found, member = below, ""
    return choose(name, prefix + member if member else None, found).removeprefix(prefix)

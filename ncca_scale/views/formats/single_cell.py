"""Counts stored with one cell in each column: by 10x Genomics' Cell Ranger, and in loom files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.checks import table_shape
from ncca_scale.views.context import Context
from ncca_scale.views.formats.anndata_layout import read_names, sparse_parts
from ncca_scale.views.formats.compressed_sparse import sparse_view
from ncca_scale.views.formats.members import not_chosen
from ncca_scale.views.formats.nodes import Node, is_group, members
from ncca_scale.views.reshaping import along_axis
from ncca_scale.views.selection import take_columns
from ncca_scale.views.staging import as_texts, stage

GENES = "Gene Expression"
_MATRIX = ("barcodes", "data", "indices", "indptr", "shape")


def cells_view(root: Node, member: str | None, context: Context) -> View | None:
    """Return None if the file is of neither kind, or ``member`` names one of its plain arrays."""
    with root.open() as top:
        if not is_group(top) or hasattr(top, "members"):  # Neither is ever zarr.
            return None
        loom = all(key in top for key in ("matrix", "col_attrs", "row_attrs"))
        groups = [
            k for k, item in members(top) if is_group(item) and all(m in item for m in _MATRIX)
        ]
        plain = member is not None and member in top and not is_group(top[member])
        names = {key: list(top[key]) for key in ("col_attrs", "row_attrs") if loom}
    if loom and (member or "matrix").startswith(("matrix", "layers/")):
        return _loom(root, member or "matrix", names, context)
    if plain or not groups:
        return None
    if member not in groups and len(groups) > 1:
        raise not_chosen(context.name, member, dict.fromkeys(groups), "genome")
    return _tenx(root.at(member if member in groups else groups[0]), member, context)


def chosen_features(
    names: Sequence[str], kinds: Sequence[str], member: str | None, name: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the positions and names of one kind of feature. Repeats are named as scanpy does."""
    counts = Counter(kinds)
    kind = next((kind for kind in counts if kind.casefold() == (member or "").casefold()), None)
    if kind is None and (member or len(counts) > 1):
        problem = f"has no features of the kind {member!r}" if member else "holds several kinds"
        shown = ", ".join(f"'::{kind}' ({count:,})" for kind, count in counts.most_common(30))
        raise InputError(f"{name} {problem}. End the path with one of: {shown}.")
    positions = np.flatnonzero(np.array(kinds) == (kind or kinds[0]))
    seen, unique = Counter[str](), []
    for label in (names[position] for position in positions.tolist()):
        unique.append(f"{label}-{seen[label]}" if seen[label] else label)
        seen[label] += 1
    return positions, tuple(unique)


def _tenx(group: Node, member: str | None, context: Context) -> View:
    n_features, n_cells = group.at("shape").values().tolist()
    table_shape(context.name, (n_cells, n_features))
    with group.open() as opened:
        typed = "features" in opened  # From Cell Ranger 3 on.
        lengths = opened["barcodes"].shape, opened["features/name" if typed else "gene_names"].shape
    if lengths != ((n_cells,), (n_features,)):
        raise ValueError("its matrix, barcodes and features disagree in length")
    names = as_texts(group.at("features/name" if typed else "gene_names").values().tolist())
    kinds = group.at("features/feature_type").values().tolist() if typed else [GENES] * n_features
    kind = None if member == group.path else member
    positions, columns = chosen_features(names, as_texts(kinds), kind, context.name)
    table = sparse_view(sparse_parts(group, context), (n_cells, n_features), True, context)
    ids = RowIds(partial(read_names, group.at("barcodes"), context.name))
    return replace(take_columns(table, positions), ids=ids, columns=columns)


def _loom(root: Node, member: str, names: dict[str, list[str]], context: Context) -> View:
    def labels(group: str, *keys: str | None) -> list[str] | None:
        key = next((key for key in keys if key in names[group]), None)
        return None if key is None else as_texts(root.at(f"{group}/{key}").values().tolist())

    genes = root.at(member).view(context.name, context.warn)
    shape, size = (
        (genes.n_rows, genes.n_columns),
        genes.n_rows * genes.n_columns * genes.dtype.itemsize,
    )
    ids = labels("col_attrs", context.options.id_column, "CellID", "obs_names")
    columns = labels("row_attrs", "Gene", "var_names")
    batches = along_axis(genes.raw, shape, 1, size, context, ids)
    return stage(context, batches, columns=columns and tuple(columns))

"""One table out of several inputs, end to end."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import RowIds, View
from ncca_scale.views.checks import NoRowsError, listed
from ncca_scale.views.context import Context, Expected
from ncca_scale.views.fields import field_order
from ncca_scale.views.grids import cell_order
from ncca_scale.views.levels import merged
from ncca_scale.views.limits import MAX_PARTS
from ncca_scale.views.selection import places_of, take_columns
from ncca_scale.views.table import PIECE_BYTES, Rows, covering, stack


def check_part_count(name: str, count: int) -> None:
    if count > MAX_PARTS:
        raise InputError(f"{name} has more than {MAX_PARTS:,} parts, the limit. Join some of them.")


def open_parts(
    items: Sequence[Any], open_one: Callable[[Any, Context], View], context: Context
) -> tuple[View, list[int]]:
    """Return the items' rows, each read where it is, and how many each item has."""
    check_part_count(context.name, len(items))
    parts, lengths, inner = list[View](), [], replace(context, recordings=False)
    for number, item in enumerate(items):
        try:
            part = open_one(item, replace(inner, name=f"part {number} of {context.name}"))
        except NoRowsError:
            lengths.append(0)
            continue
        if not parts and context.expected is None:  # A short part cannot show its categories.
            known = Expected(part.n_columns, part.columns, frozenset(part.levels), only=False)
            inner = replace(inner, expected=known)
        parts.append(_like(part, parts[0]) if parts else part)
        lengths.append(part.n_rows)
    if not parts:
        raise NoRowsError.of(context.name)
    return _concatenated(parts, context), lengths


def rearranged(view: View, spans: Sequence[tuple[int, int]]) -> View:
    """Return a lazy view of the same rows, with these spans end to end."""
    bounds = np.cumsum([0, *(stop - start for start, stop in spans)])
    rows = [partial(_shifted, view.raw, start) for start, _ in spans]
    ids = view.ids and [partial(_shifted, view.ids.read, start) for start, _ in spans]
    return replace(
        view,
        reader=partial(_rows, rows, bounds, view.dtype),
        ids=ids and RowIds(partial(_ids, ids, bounds)),  # type: ignore[arg-type]
    )


def _shifted(read: Callable[[int, int], Rows], offset: int, start: int, stop: int) -> Rows:
    return read(offset + start, offset + stop)


def _concatenated(parts: Sequence[View], context: Context) -> View:
    first, ids = parts[0], None
    bounds = np.cumsum([0, *(part.n_rows for part in parts)])
    dtype = np.result_type(*{part.dtype for part in parts})
    entries = sum(part.n_rows * (part.density or 0) for part in parts)
    bare = [
        replace(part, columns=None, gaps={}, levels={}, dims=(), fields=()).raw for part in parts
    ]
    if (first.ids and context.options.long_form) or _have_ids(parts):
        units = {part.ids.seconds for part in parts if part.ids}
        read = partial(_ids, [part.ids and part.ids.read for part in parts], bounds)
        ids = RowIds(read, units.pop() if len(units) == 1 else None)
    return replace(
        first,
        name=context.name,
        n_rows=int(bounds[-1]),
        dtype=dtype,
        reader=partial(_rows, bare, bounds, dtype),
        chunk_rows=max(part.chunk_rows for part in parts),
        read_overhead=max(part.read_overhead for part in parts) + PIECE_BYTES,
        density=None if first.density is None else entries / int(bounds[-1]),
        ids=ids,
        portable=all(part.portable for part in parts),
        levels=merged(part.levels for part in parts),
        gaps={column: where for part in parts[::-1] for column, where in part.gaps.items()},
    )


def _like(part: View, first: View) -> View:
    problem = ""
    if len(first.fields) > 1 and part.fields:
        part = take_columns(part, field_order(part.fields, first.fields, part.name, first.name))
    elif part.dims[1:] and first.dims[1:] and not (part.columns and first.columns):
        cells = cell_order(part.dims[1:], first.dims[1:], part.name, first.name)
        part = take_columns(part, cells) if len(cells) == part.n_columns else part
    if part.columns and first.columns and part.columns != first.columns:
        if different := sorted({*part.columns} ^ {*first.columns}):
            problem = f"the columns {listed(different)}"
        elif (places := places_of(first.columns, part.columns)).min() >= 0:
            part = take_columns(part, places) if part.n_columns == first.n_columns else part
    if not problem and part.n_columns != first.n_columns:
        problem = f"its width: {part.n_columns:,} columns, not {first.n_columns:,}"
    elif (part.density is None) != (first.density is None):
        problem = "being dense or sparse"
    elif not problem and part.levels.keys() != first.levels.keys():
        problem = "which columns are categories"
    if problem:
        raise InputError(
            f"{part.name} differs from {first.name} in {problem}. Name only the parts of one "
            "table, such as with a pattern: 'folder/x_*.npy'."
        )
    return part


def _have_ids(parts: Sequence[View]) -> bool:
    """An index that starts again in every part only numbers the rows."""
    firsts = [part.ids.read(0, 1)[0] for part in parts if part.ids]
    if len(parts) > 1 and set(firsts) in ({"0"}, {"1"}):
        return False
    if 0 < len(firsts) < len(parts):
        lacking = next(part.name for part in parts if not part.ids)
        raise InputError(f"{lacking} has no ids, and other parts have. Give ids to all or none.")
    return bool(firsts)


def _rows(parts: list, bounds: np.ndarray, dtype: np.dtype, start: int, stop: int) -> Rows:
    pieces = (parts[at](low, high) for at, low, high in covering(bounds, start, stop))
    return stack(pieces, stop - start, dtype)


def _ids(parts: list, bounds: np.ndarray, start: int, stop: int) -> np.ndarray:
    pieces = [parts[at](low, high) for at, low, high in covering(bounds, start, stop)]
    return np.concatenate([np.empty(0, str), *pieces])

"""Which columns of a table are features, and which one names the rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ncca_scale.errors import InputError
from ncca_scale.views.checks import listed
from ncca_scale.views.staging import Context

Kind = Literal["integer", "real", "text", "vector", "other"]

SAMPLE_ROWS = 1000  # The first rows, from which a column is judged.
_SELECTING = "Choose columns with PATH::a,b or PATH::first..last, or drop it from the data frame."

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__")
_ID = re.compile(r"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_][a-z]+|(row|sample|user)id)|.*[a-z](Id|ID)")
_MAYBE_ID = re.compile(
    r"index|idx|level_0|key|no\.?|nr\.?|#|name|barcode|row|sample|subject|patient|cell"
    r"|.*[\W_](index|idx|no|nr|number|name)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Column:
    """``example`` shows a cell that is not a number; ``distinct`` is judged on the first rows."""

    name: str
    kind: Kind
    example: str = ""
    distinct: bool = False


@dataclass(frozen=True)
class Roles:
    """Positions among a table's columns."""

    id: int | None
    values: list[int]


def given_names(names: Sequence[Any]) -> tuple[str, ...] | None:
    """Return column names, unless they are not text, or the 0, 1, 2... that libraries make up."""
    text = all(isinstance(name, str) for name in names)
    return tuple(names) if text and list(names) != list(map(str, range(len(names)))) else None


def names_rows(name: str) -> bool:
    """Whether a first column of this name is likely to hold ids."""
    return any(pattern.fullmatch(name) for pattern in (_SAVED_INDEX, _ID, _MAYBE_ID))


def feature_roles(
    columns: Sequence[Column], context: Context, selection: str | None, indexed: bool = False
) -> Roles:
    """Split a table's columns. It is ``indexed`` if its rows have names apart from them."""
    chosen = _select(columns, selection, context.name) if selection else []
    saved, guessed = _saved_indices(columns), _guessed_ids(columns)
    named = _named_id(columns, context)
    row_id = _row_id(columns, named, guessed, saved, indexed, set(chosen))
    if not chosen:
        left_out = {row_id, *saved, *guessed}
        chosen = [position for position in range(len(columns)) if position not in left_out]
        if any(columns[position].kind == "vector" for position in chosen):
            chosen = [p for p in chosen if columns[p].kind not in ("text", "other")]
        _report_guesses(columns, [p for p in guessed if p != named], row_id, context)
    _check_features(columns, chosen, context.name)
    return Roles(row_id, chosen)


def label_roles(
    columns: Sequence[Column], context: Context, selection: str | None, indexed: bool = False
) -> Roles:
    """Find the one column of labels."""
    saved, named = _saved_indices(columns), _named_id(columns, context)
    others = [p for p in range(len(columns)) if p not in saved and p != named]
    chosen = _select(columns, selection, context.name) if selection else []
    kept = chosen or (others if len(others) == 1 else [])
    row_id = _row_id(columns, named, _guessed_ids(columns), saved, indexed, set(kept))
    kept = kept or [position for position in others if position != row_id]
    if len(kept) != 1:
        raise InputError(
            f"{context.name} should be one column of labels. Name one with PATH::NAME, out of "
            f"{listed([columns[p].name for p in kept or range(len(columns))], 20)}."
        )
    return Roles(row_id, kept)


def _saved_indices(columns: Sequence[Column]) -> list[int]:
    return [
        position
        for position, column in enumerate(columns)
        if (column.name[:2] in ("Un", "__") and _SAVED_INDEX.fullmatch(column.name))
        or (position == 0 and not column.name)
    ]


def _guessed_ids(columns: Sequence[Column]) -> list[int]:
    saved = _saved_indices(columns)
    first = next((position for position in range(len(columns)) if position not in saved), None)
    return [
        position
        for position, column in enumerate(columns)
        if ("id" in column.name.lower() and column.kind != "vector" and _ID.fullmatch(column.name))
        or (position == first and column.kind == "integer" and _MAYBE_ID.fullmatch(column.name))
    ]


def _named_id(columns: Sequence[Column], context: Context) -> int | None:
    wanted = context.options.id_column
    if wanted is None:
        return None
    found = [p for p, column in enumerate(columns) if column.name == wanted] or [
        p for p, column in enumerate(columns) if column.name.casefold() == wanted.casefold()
    ]
    if len(found) > 1:
        raise InputError(f"{context.name} has several columns called {wanted!r}. Rename them.")
    return found[0] if found else None


def _row_id(
    columns: Sequence[Column],
    named: int | None,
    guessed: list[int],
    saved: list[int],
    indexed: bool,
    taken: set[int],
) -> int | None:
    if named is not None:
        return named
    likely = [p for p in guessed if columns[p].name.lower() == "id"]
    if not indexed:
        first = [p for p in range(len(columns)) if p not in saved][:1]
        text = [p for p in first if columns[p].kind in ("text", "other")]
        likely += [p for p in saved if columns[p].kind != "integer"]
        likely += [p for p in text if columns[p].distinct or names_rows(columns[p].name)]
        likely += guessed + saved
    return next((position for position in likely if position not in taken), None)


def _report_guesses(
    columns: Sequence[Column], guessed: list[int], row_id: int | None, context: Context
) -> None:
    if row_id is not None and row_id != _named_id(columns, context):
        column = columns[row_id]
        leading_id = column.name.lower() == "id" and row_id <= len(_saved_indices(columns))
        plain_index = column.kind == "integer" and row_id not in guessed
        if column.kind in ("integer", "real") and not leading_id and not plain_index:
            context.warn(
                f"{context.name}: the column {column.name!r} was taken for ids, not for a "
                "feature. Confirm that with --id-column (ReadOptions.id_column), or rename it."
            )
    if others := [columns[position].name for position in guessed if position != row_id]:
        context.warn(
            f"{context.name}: left out of the features for being named like ids: "
            f"{listed(others)}. Rename any that is a feature, or drop it."
        )


def _check_features(columns: Sequence[Column], chosen: list[int], name: str) -> None:
    if not chosen:
        raise InputError(
            f"{name} has no columns of numbers, only ids or text: "
            f"{listed([column.name for column in columns])}."
        )
    for column in (columns[position] for position in chosen):
        if column.kind in ("text", "other"):
            what = "text" if column.kind == "text" else "other things"
            raise InputError(
                f"{name} has {what}, not numbers, in column {column.name!r} ({column.example}). "
                f"If it names the rows, pass --id-column (ReadOptions.id_column). {_SELECTING}"
            )
        if column.kind == "vector" and len(chosen) > 1:
            raise InputError(
                f"{name} has vectors in column {column.name!r} and numbers in others. Keep one "
                "column of vectors, or plain columns only, with PATH::NAME or in the data frame. "
                f"The choices are {listed([columns[position].name for position in chosen], 20)}."
            )


def _select(columns: Sequence[Column], selection: str, name: str) -> list[int]:
    names = [column.name for column in columns]

    def position(wanted: str) -> int:
        if wanted.strip() not in names:
            raise InputError(f"{name} has no column {wanted!r}. It has {listed(names, 20)}.")
        return names.index(wanted.strip())

    chosen: list[int] = []
    for item in [selection] if selection in names else selection.split(","):
        first, dots, last = (item, "", "") if item in names else item.partition("..")
        span = range(position(first), position(last if dots else first) + 1)
        if not span:
            raise InputError(f"In {name}, the column {last!r} comes before {first!r}. Swap them.")
        chosen += span
    return chosen

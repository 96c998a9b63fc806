"""Which columns of a table are features, and which one names the rows."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from ncca_scale.errors import InputError
from ncca_scale.views.checks import SELECTING, listed
from ncca_scale.views.context import Context, Expected
from ncca_scale.views.levels import Levels
from ncca_scale.views.limits import MAX_LEVELS, MAX_TEXT_COLUMNS
from ncca_scale.views.numerals import is_word

Kind = Literal["integer", "real", "text", "vector", "other"]

SAMPLE_ROWS = 1000  # The first rows, from which a column is judged.

_SAVED_INDEX = re.compile(
    r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.1|(?i:row[ ._]?names?)"
)
_NUMBERED = re.compile(r"\d+(\.[1-9])?")
_ID = re.compile(r"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_][a-z]+|(row|sample|user)id)|.*[a-z](Id|ID)")
_MAYBE_ID = re.compile(
    r"index|idx|level_0|key|no\.?|nr\.?|#|name|barcode|row|sample|subject|patient|cell"
    r"|.*[\W_](index|idx|no|nr|number|name)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Column:
    """What the first rows show of a column. ``example`` is a cell that is not a number."""

    name: str
    kind: Kind
    example: str = ""
    distinct: bool = False
    wordy: bool = False  # Numbers that were read as text, for one bad cell among them, are not.
    declared: bool = False  # The input calls it categorical.

    @classmethod
    def of_text(cls, name: str, kind: Kind, texts: list[str], example: str = "") -> "Column":
        """Judge a column by its cells that are not missing."""
        words = [text for text in texts if is_word(text)]
        wordy = 2 * len(words) > len(texts)
        example = example or f"such as {(words or texts or [''])[0][:60]!r}"
        return cls(name, kind, example, wordy and len(set(texts)) == len(texts), wordy or not texts)


@dataclass(frozen=True)
class Roles:
    """Positions among a table's columns. ``levels`` go by position among the ``values``."""

    id: int | None
    values: list[int]
    levels: dict[int, Levels] = field(default_factory=dict)


def explicit_names(names: Sequence[Any]) -> tuple[str, ...] | None:
    """Return column names, unless they are not text, or the 0, 1, 2... that libraries make up."""
    text = all(isinstance(name, str) for name in names)
    return tuple(names) if text and not is_numbering(names) else None


def is_numbering(names: Sequence[str], start: int = 0) -> bool:
    """Whether ``names`` count from ``start``, perhaps several times over, as joined frames' do."""
    following = start
    for name in names:
        number = name.partition(".")[0]  # pandas renames a repeated 0 to 0.1.
        if number not in (str(following), str(start)) or not _NUMBERED.fullmatch(name):
            return False
        following = int(number) + 1
    return len(names) > 0 and names[0] == str(start)


def names_rows(name: str) -> bool:
    """Whether a first column of this name is likely to hold ids."""
    return any(pattern.fullmatch(name) for pattern in (_SAVED_INDEX, _ID, _MAYBE_ID))


def feature_roles(
    columns: Sequence[Column], context: Context, selection: str | None, indexed: bool = False
) -> Roles:
    """Split a table's columns. It is ``indexed`` if its rows have names apart from them."""
    long = context.options.long_form
    if long and {*long[1:]} <= {column.name for column in columns}:  # Ids, a category, a number.
        expected = Expected(2, tuple(long[1:]), frozenset([0]), MAX_TEXT_COLUMNS)
        options = replace(context.options, id_column=long[0])
        context, selection = replace(context, options=options, expected=expected), None
    ignored = _ignored(columns, context)
    chosen = _select(columns, selection, context.name) if selection else _expected(columns, context)
    chosen = [position for position in chosen if position not in ignored]
    saved = _saved_indices(columns)
    guessed = [position for position in _guessed_ids(columns) if position not in ignored]
    named = _named_id(columns, context)
    row_id = _row_id(columns, named, guessed, saved, indexed, {*chosen, *ignored})
    if aside := [p for p in sorted(ignored) if columns[p].name in context.aside]:
        # A column of groups or confounds may name the rows as well.
        taken = {*chosen, *ignored} - {*aside}
        both = _row_id(columns, named, _guessed_ids(columns), saved, indexed, taken)
        if (
            both in aside
            and named is None
            and (row_id is None or columns[both].name.lower() == "id")
        ):
            row_id = both
            context.aside_ids.add(columns[both].name)
    if not chosen:
        left_out = {row_id, *saved, *guessed, *ignored}
        chosen = [position for position in range(len(columns)) if position not in left_out]
        if any(columns[position].kind == "vector" for position in chosen):
            chosen = [p for p in chosen if columns[p].kind not in ("text", "other")]
        _report_guesses(columns, [p for p in guessed if p != named], row_id, context)
    if not chosen:
        raise InputError(
            f"{context.name} has no columns of numbers, only ids or text: "
            f"{listed([column.name for column in columns])}."
        )
    features = [columns[position] for position in chosen]
    levels = _categories(features, context.expected)
    _check_features(features, levels, context.name)
    return Roles(row_id, chosen, levels)


def label_roles(
    columns: Sequence[Column], context: Context, selection: str | None, indexed: bool = False
) -> Roles:
    """Find the column of labels, or the columns if there may be several."""
    saved, named = _saved_indices(columns), _named_id(columns, context)
    others = [p for p in range(len(columns)) if p not in saved and p != named]
    requested = context.labels or filter(None, [selection])
    chosen = [position for item in requested for position in _select(columns, item, context.name)]
    kept = chosen or (others if len(others) == 1 else [])
    taken = {*kept, *_ignored(columns, context)}
    row_id = _row_id(columns, named, _guessed_ids(columns), saved, indexed, taken)
    kept = kept or [position for position in others if position != row_id]
    if not kept or (len(kept) > 1 and not context.several):
        raise InputError(
            f"{context.name} should be one column of labels. Name one with PATH::NAME, out of "
            f"{listed([columns[p].name for p in kept or range(len(columns))], 20)}."
        )
    return Roles(row_id, kept)


def _ignored(columns: Sequence[Column], context: Context) -> set[int]:
    names = context.options.ignore_columns or ()
    found = {position for position, column in enumerate(columns) if column.name in names}
    context.ignored.update(columns[position].name for position in found)
    return found


def _expected(columns: Sequence[Column], context: Context) -> list[int]:
    """Return the columns that are known to be features, whatever these rows suggest."""
    expected = context.expected
    if expected is None or not expected.only:
        return []
    if expected.columns is None:
        whole = expected.categories and len(columns) == expected.n_columns
        return list(range(len(columns))) if whole else []
    names = set(expected.columns)
    return [position for position, column in enumerate(columns) if column.name in names]


def _categories(features: Sequence[Column], expected: Expected | None) -> dict[int, Levels]:
    known: dict[Any, bool] = {}
    if expected is not None:
        keys = expected.columns or range(len(features) * (len(features) == expected.n_columns))
        known = {key: position in expected.categories for position, key in enumerate(keys)}
    most = expected.most_levels if expected else MAX_LEVELS
    found = {}
    for position, column in enumerate(features):
        likely = column.declared or (column.kind == "text" and column.wordy and not column.distinct)
        if known.get(column.name, known.get(position, likely)) and column.kind != "vector":
            found[position] = Levels(column.declared, most)
    return found


def _saved_indices(columns: Sequence[Column]) -> list[int]:
    return [
        position
        for position, column in enumerate(columns)
        if _SAVED_INDEX.fullmatch(column.name) or (position == 0 and not column.name)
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
    requested = context.options.id_column
    if requested is None:
        return None
    found = [p for p, column in enumerate(columns) if column.name == requested] or [
        p for p, column in enumerate(columns) if column.name.casefold() == requested.casefold()
    ]
    if len(found) > 1:
        raise InputError(f"{context.name} has several columns called {requested!r}. Rename them.")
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
    if row_id is not None and row_id != _named_id(columns, context) and not context.aside_ids:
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


def _check_features(features: Sequence[Column], categories: Container[int], name: str) -> None:
    for position, column in enumerate(features):
        if column.kind in ("text", "other") and position not in categories:
            what = "text" if column.kind == "text" else "other things"
            raise InputError(
                f"{name} has {what}, not numbers, in column {column.name!r} ({column.example}). "
                f"If it names the rows, pass --id-column (ReadOptions.id_column). {SELECTING}"
            )
        if column.kind == "vector" and len(features) > 1:
            raise InputError(
                f"{name} has vectors in column {column.name!r} and numbers in others. Keep one "
                "column of vectors, or plain columns only, with PATH::NAME or in the data frame. "
                f"The choices are {listed([other.name for other in features], 20)}."
            )


def _select(columns: Sequence[Column], selection: str, name: str) -> list[int]:
    names = [column.name for column in columns]

    def position(requested: str) -> int:
        if requested.strip() not in names:
            raise InputError(f"{name} has no column {requested!r}. It has {listed(names, 20)}.")
        if names.count(requested.strip()) > 1:
            raise InputError(f"{name} has several columns called {requested!r}. Rename them.")
        return names.index(requested.strip())

    chosen: list[int] = []
    for item in [selection] if selection in names else selection.split(","):
        first, dots, last = (item, "", "") if item in names else item.partition("..")
        span = range(position(first), position(last if dots else first) + 1)
        if not span:
            raise InputError(f"In {name}, the column {last!r} comes before {first!r}. Swap them.")
        chosen += span
    return chosen

"""Matching rows by id. The driver holds a hash of each id, never the ids themselves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xxhash

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.views.checks import TRANSPOSE, Warn, listed
from ncca_scale.views.dimensions import SAMPLE_DIM
from ncca_scale.views.limits import MAX_MATCHED_ROWS
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.pairing.times import UNITS, duration_key, period, resolution
from ncca_scale.views.spellings import LOOSE_RULES, Key, exact, time_zone

_ROWS_AT_ONCE = 2**16
_TRIED_IDS = 1000
_FEW_MATCH = 0.1
BY_POSITION = "To pair by position instead, remove the ids from one input."


@dataclass(frozen=True)
class HashedIds:
    view: Any
    key: Key = exact

    @cached_property
    def hashes(self) -> np.ndarray:
        hashes = np.empty(self.view.n_rows, np.uint64)
        for start, texts in self.batches():
            if "" in texts:
                raise InputError(
                    f"{self.view.name} has no id at row {start + texts.index('')}, counting from "
                    "0. Give every row an id."
                )
            keys = (self.key(text).encode(errors="replace") for text in texts)
            hashes[start : start + len(texts)] = list(map(xxhash.xxh3_64_intdigest, keys))
        return hashes

    def only_count(self) -> bool:
        """Whether the ids are 0, 1, 2... or 1, 2, 3..., as tools make them up."""
        first = self.view.ids.read(0, 1)[0]
        return first in ("0", "1") and all(
            texts == list(map(str, range(start + int(first), start + int(first) + len(texts))))
            for start, texts in self.batches()
        )

    def repeats(self) -> str:
        """Describe the repeated ids; empty if there are none."""
        ordered = np.sort(self.hashes)
        repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
        if len(repeated) == 0:
            return ""
        row = np.isin(self.hashes, repeated).argmax()
        rows = np.flatnonzero(self.hashes == self.hashes[row])
        return (
            f"{self.view.name} has {len(repeated):,} repeated id(s), such as "
            f"{examples(self.view, rows[:1])} in samples {rows[0]} and {rows[1]}, counting from 0."
        )

    def first(self) -> list[str]:
        return list(self.view.ids.read(0, min(_TRIED_IDS, self.view.n_rows)).tolist())

    def batches(self) -> Iterator[tuple[int, list[str]]]:
        for start, stop in Partition.of_size(self.view.n_rows, _ROWS_AT_ONCE):
            yield start, self.view.ids.read(start, stop).tolist()


def examples(view: Any, rows: np.ndarray) -> str:
    return listed([view.ids.read(row, row + 1)[0] if view.ids else row for row in rows[:4]], 3)


def rows_for(
    x: HashedIds, y: HashedIds, options: ReadOptions, warn: Warn
) -> tuple[np.ndarray | None, str]:
    """Return the row of ``y`` for each row of ``x``, or -1, and "id" or "position".

    The rows are None if they are in order already.
    """
    if max(x.view.n_rows, y.view.n_rows) > MAX_MATCHED_ROWS:
        _check_same_order(x, y)
        return None, "id"
    x, y = _comparable(x, y, options, warn)
    if np.array_equal(x.hashes, y.hashes):
        if repeats := x.repeats():
            warn(f"{repeats} Both inputs have the same ids in the same order, which was kept.")
        return None, "id"
    for keys in (x, y):
        if repeats := keys.repeats():
            raise InputError(
                f"{repeats} Rows are matched by id, so each needs its own. If the table has one "
                f"value in each row, pass --long-form (ReadOptions.long_form). {BY_POSITION}"
            )
    order = np.argsort(y.hashes)
    rows = order[np.searchsorted(y.hashes, x.hashes, sorter=order) % y.view.n_rows]
    rows[y.hashes[rows] != x.hashes] = -1
    matched, possible = np.count_nonzero(rows >= 0), min(x.view.n_rows, y.view.n_rows)
    begin = " and ".join(
        f"those of {view.name} begin {examples(view, np.arange(min(4, possible)))}"
        for view in (x.view, y.view)
    )
    if options.id_column is None and x.view.n_rows == y.view.n_rows and x.key is exact:
        counting = x.only_count(), y.only_count()
        if all(counting) or (any(counting) and not matched):
            warn(f"Rows were paired by position, since some ids only number the rows: {begin}.")
            return None, "position"
    offer = ""
    if matched < 0.95 * possible and not options.loose_ids:
        fix = "pass --loose-ids (ReadOptions.loose_ids) to match them."
        if x.key is exact and (periods := _by_period(x, y, loose=True)):
            offer = f"They mark the same {periods[2]}s at different instants: {fix}"
        elif rule := _loose_rule(x, y):
            offer = f"They differ by {rule[2]}: {fix}"
    if not matched:
        raise InputError(f"The inputs have no id in common: {begin}. {offer or _fixes(x, y)}")
    if matched < _FEW_MATCH * possible:
        warn(
            f"Only {matched:,} ids ({matched / possible:.1%}) are in both {x.view.name} and "
            f"{y.view.name}. That usually means a mix-up: inputs of different samples or runs, "
            f"whose ids agree by chance. {offer}".strip()
        )
    elif offer:
        warn(f"Some ids of {x.view.name} and {y.view.name} nearly match. {offer}")
    return rows, "id"


def _fixes(x: HashedIds, y: HashedIds) -> str:
    if all(resolution(keys.first()) in UNITS[1:] for keys in (x, y)):
        return f"Check that they cover the same dates, and resample both to one step. {BY_POSITION}"
    layout = f"If the samples are in the columns, pass {TRANSPOSE}."
    if x.view.dims or y.view.dims:
        layout = f"If the samples lie along another dimension, name it with {SAMPLE_DIM}."
    return f"Name the right column with --id-column (ReadOptions.id_column). {layout} {BY_POSITION}"


def _check_same_order(x: HashedIds, y: HashedIds) -> None:
    if x.view.n_rows != y.view.n_rows or any(
        a != b for a, b in zip(x.batches(), y.batches(), strict=True)
    ):
        raise InputError(
            f"{x.view.name} and {y.view.name} have different ids, or another order, and the limit "
            f"for matching them is {MAX_MATCHED_ROWS:,} rows. Join them first, so that both have "
            "the same ids in the same order."
        )


def _comparable(
    x: HashedIds, y: HashedIds, options: ReadOptions, warn: Warn
) -> tuple[HashedIds, HashedIds]:
    a, b = x.view, y.view
    if (ours := duration_key(a.ids)) and (theirs := duration_key(b.ids)):
        x, y = HashedIds(a, ours), HashedIds(b, theirs)
    elif periods := _by_period(x, y, options.loose_ids):
        x, y, _ = periods
    elif options.loose_ids and (rule := _loose_rule(x, y)):
        x, y = HashedIds(a, rule[0]), HashedIds(b, rule[1])
    zones = [time_zone(view.ids.read(0, 1)[0]) for view in (a, b)]
    if "" in zones and any(zone and zone.strip("+-0:ZUTC") for zone in zones):
        warn(
            f"The times of {(a, b)[zones.index('')].name} have no time zone, and were taken for "
            "UTC. If they are local times, as the other input's are, give them their zone."
        )
    return x, y


def _by_period(x: HashedIds, y: HashedIds, loose: bool) -> tuple[HashedIds, HashedIds, str] | None:
    """Key times by the finest period under which the most match, each with a period to itself.

    A period, such as 2001-03, holds its instants. Two instants are the same only if ``loose``.
    """
    stated = [resolution(keys.first()) for keys in (x, y)]
    if None in stated or ("year" in stated and not {"day", "hour"} & {*stated}):
        return None  # 1001 and 1001-01 may as well be a subject and a visit.
    finest = min(UNITS.index(str(unit)) for unit in stated)
    units: Sequence[str] = [UNITS[finest]] * (finest < UNITS.index("day") or "hour" not in stated)
    if loose and finest >= UNITS.index("day"):
        units = UNITS[::-1]
    best, most = None, np.count_nonzero(np.isin(x.hashes, y.hashes)) if units else 0
    for unit in units:
        if most == min(x.view.n_rows, y.view.n_rows):
            break
        a, b = (HashedIds(keys.view, partial(period, unit)) for keys in (x, y))
        if a.repeats() or b.repeats():
            break
        if (count := np.count_nonzero(np.isin(a.hashes, b.hashes))) > most:
            best, most = (a, b, unit), count
    return best


def _loose_rule(x: HashedIds, y: HashedIds) -> tuple[Key, Key, str] | None:
    """Return the rule under which the most of a sample of ids match, if it beats exact matching."""
    if any(resolution(keys.first()) in ("day", "hour") for keys in (x, y)):
        return None  # The end of a date is no suffix.
    if x.view.n_rows > y.view.n_rows:
        rule = _loose_rule(y, x)
        return rule and (rule[1], rule[0], rule[2])
    step = max(1, x.view.n_rows // _TRIED_IDS)
    tried = [text for _, texts in x.batches() for text in texts[::step]]
    rules = ((exact, exact, ""), *LOOSE_RULES)
    samples = [set(map(own, tried)) for own, _, _ in rules]
    found: list[set[str]] = [set() for _ in rules]
    for _, texts in y.batches():
        keys = {key: set(map(key, texts)) for key in {rule[1] for rule in rules}}
        for rule, sought, seen in zip(rules, samples, found, strict=True):
            seen |= sought & keys[rule[1]]
    # A rule that makes different ids alike is no help.
    counts = [
        len(seen) * (len(own) == len(samples[0])) for own, seen in zip(samples, found, strict=True)
    ]
    best = int(np.argmax(counts))
    return rules[best] if best else None

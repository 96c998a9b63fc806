"""Tables with one value in each row, turned into one row for each sample."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, table_shape
from ncca_scale.views.context import Context
from ncca_scale.views.levels import level_code, report_spellings
from ncca_scale.views.limits import MAX_LONG_SAMPLES, MAX_TEXT_COLUMNS
from ncca_scale.views.locations import natural
from ncca_scale.views.reshaping import ENTRIES_AT_ONCE, Entries, by_rows
from ncca_scale.views.staging import Batch, as_ids, batches_of, stage

_MOST_CELLS_FOR_VALUE = 100


def is_long(view: View, context: Context) -> bool:
    return set(view.columns or ()) == set((context.options.long_form or ())[1:]) != set()


def pivoted(view: View, context: Context) -> View:
    """Samples come in the order of their first values. What a sample lacks is a gap."""
    sample, feature, _ = context.options.long_form or ("", "", "")
    if view.ids is None:
        raise InputError(f"{view.name} has no column {sample!r} that names the samples.")
    at = (view.columns or ()).index(feature)
    found = view.levels[at].names
    _check_count(view.name, len(found), MAX_TEXT_COLUMNS, "features")
    report_spellings(found, f"{view.name}: the column {feature!r}", context.warn)
    names = sorted(found | set((context.expected and context.expected.columns) or ()), key=natural)
    codes = np.array([level_code(name) for name in names])
    order = np.argsort(codes)
    numbers: dict[str, int] = {}
    for start, stop in Partition.of_size(view.n_rows, 2**16):
        for text in view.ids.read(start, stop).tolist():
            numbers.setdefault(text, len(numbers))
        _check_count(view.name, len(numbers), MAX_LONG_SAMPLES, "samples")
    samples = list(numbers)
    table_shape(view.name, (len(samples), len(names)))
    if len(samples) * len(names) > _MOST_CELLS_FOR_VALUE * view.n_rows + ENTRIES_AT_ONCE:
        raise InputError(
            f"{view.name} has {view.n_rows:,} values for {len(samples):,} samples of "
            f"{len(names):,} features, which is under the limit of 1%. Check the order of the "
            "names in long_form; if the other values are zeros, pass a sparse matrix."
        )
    blocks = Partition.of_size(len(samples), max(1, ENTRIES_AT_ONCE // len(names)))

    def entries() -> Iterator[Entries]:
        for rows, ids in batches_of(view):
            if np.isnan(rows[:, at]).any():
                raise InputError(f"{view.name} has a value with no {feature!r}. Fill that in.")
            columns = order[np.searchsorted(codes, rows[:, at], sorter=order)]
            yield np.array([numbers[i] for i in np.asarray(ids).tolist()]), columns, rows[:, 1 - at]

    def batches() -> Iterator[Batch]:
        for (start, stop), own in zip(blocks, by_rows(entries(), blocks), strict=True):
            table = np.full((stop - start, len(names)), np.nan)
            if own is not None:
                counts = np.bincount(own[0] * len(names) + own[1])
                if counts.max() > 1:
                    row, column = divmod(int(counts.argmax()), len(names))
                    raise InputError(
                        f"{view.name} has several values of {listed([names[column]])} for "
                        f"{listed([samples[start + row]])}. Keep one, or their mean."
                    )
                table[own[0], own[1]] = own[2]
            yield table, as_ids(samples[start:stop], view.name)

    return stage(
        replace(context, name=view.name), batches(), columns=tuple(names), reshaped="long form"
    )


def _check_count(name: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{name} has more than {limit:,} {what}, which is the limit for long form. Check the "
            "order of the names in long_form, or save it with one row for each sample."
        )

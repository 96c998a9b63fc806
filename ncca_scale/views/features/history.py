"""Windows of paired rows, which reach the rows that have no partner too."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.features.gaps import masked_rows
from ncca_scale.views.features.lags import NO_GROUP
from ncca_scale.views.features.opening import open_new
from ncca_scale.views.options import ReadOptions

Groups = np.ndarray | None


def with_history(
    paired: View,
    source: Any,
    groups: Groups,
    groups_of: Callable[[View], Groups],
    windows: Callable[[View, Groups], View],
    options: ReadOptions,
    job: Job | None,
) -> View:
    """Return the ``windows`` of the paired rows, taken in the whole series of their ``source``.

    Rows that were paired into another order are a series in that order.
    """
    if not (job and paired.origin and paired.origin.n_rows > paired.n_rows):
        return windows(paired, groups)
    if (np.diff(rows := paired.input_rows(0, paired.n_rows)) < 0).any():
        return windows(paired, groups)

    def opened(missing: str) -> View:
        quiet = job.trial("series")  # Its warnings have been given.
        return open_new(
            source, paired.name, paired.schema, replace(options, missing=missing), quiet
        )

    series = replace(opened("impute" if options.missing == "impute" else "drop"), name=paired.name)
    if paired.unimputed:
        series = replace(series, unimputed=opened("drop"))
    if groups is not None:
        groups = _of_all_rows(groups, rows, series, groups_of)
    kept = masked_rows(windows(series, groups), np.bincount(rows, None, series.n_rows) > 0, job)
    return replace(
        kept, allows_gaps=False, ids=paired.ids, origin=paired.origin, paired_by=paired.paired_by
    )


def _of_all_rows(
    groups: np.ndarray, rows: np.ndarray, series: View, groups_of: Callable[[View], Groups]
) -> np.ndarray:
    """Where only the paired rows have groups, another has the one on both sides of it, or none."""
    with suppress(InputError):
        own = groups_of(series)
        if own is not None and np.array_equal(np.diff(own[rows]) != 0, np.diff(groups) != 0):
            return own
    padded, numbers = np.r_[NO_GROUP, groups, NO_GROUP], np.arange(series.n_rows)
    before = padded[np.searchsorted(rows, numbers, "right")]
    return np.where(before == padded[np.searchsorted(rows, numbers) + 1], before, NO_GROUP)

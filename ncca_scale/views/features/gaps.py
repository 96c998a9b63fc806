"""Finding gaps, and leaving out the rows that have them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views.base import View
from ncca_scale.views.selection import subset
from ncca_scale.views.table import Rows, pieces_of


class Survey(NamedTuple):
    n_rows: int
    gaps: np.ndarray  # For each column.
    sums: np.ndarray  # Of each column's other cells.
    marks: dict[int, np.ndarray]  # For each piece with gaps, by its first row: the rows, as bits.

    @property
    def n_incomplete(self) -> int:
        return sum(int(np.bitwise_count(bits).sum()) for bits in self.marks.values())

    def incomplete(self, n_rows: int) -> np.ndarray:
        mask = np.zeros(n_rows, bool)
        for start, bits in self.marks.items():
            mask[start + np.flatnonzero(np.unpackbits(bits))] = True
        return mask


def survey(
    view: View, job: Job | None, span: tuple[int, int] | None = None, whole_rows: bool = False
) -> Survey:
    """Count a view's gaps in one pass: in the job's tasks, or else here.

    With ``whole_rows``, only the rows that have no value at all are marked.
    """
    task = partial(_survey_piece, view, whole_rows)
    spans = list(pieces_of(view, *(span or (0, view.n_rows))))
    return job.map_reduce(task, spans, _joined) if job else reduce(_joined, map(task, spans))


def has_gap(rows: Rows) -> np.ndarray:
    """Return whether each row has one."""
    if isinstance(rows, np.ndarray):
        return np.asarray(np.isnan(rows).any(axis=1))
    return np.diff(np.append(0, np.isnan(rows.data).cumsum())[rows.indptr]) > 0


def complete_rows(views: Sequence[View], job: Job) -> tuple[list[View], np.ndarray]:
    """Leave out the rows that have a gap in any of these aligned views. Also mark those kept."""
    kept = np.ones(views[0].n_rows, bool)
    for view in views:
        found = survey(view, job) if view.allows_gaps and view.dtype.kind == "f" else None
        if found and found.marks:
            kept &= ~found.incomplete(view.n_rows)
            job.warn(
                f"{view.name}: {found.n_incomplete:,} of {view.n_rows:,} rows have missing values, "
                f"and were left out.{view.masking}"
            )
    if not kept.any():
        names = " or ".join(view.name for view in views)
        raise InputError(f'Every row has a missing value in {names}. Use missing="impute".')
    return [replace(masked_rows(view, kept, job), allows_gaps=False) for view in views], kept


def masked_rows(view: View, kept: np.ndarray, job: Job) -> View:
    if kept.all():
        return view
    url = f"{job.folder('views')}/kept-{uuid4().hex}"
    write_block(url, {"bits": np.packbits(kept, bitorder="little")})
    # The rows in between are read too, and their gaps must not stop that.
    inner = subset(replace(view, allows_gaps=True, levels={}), partial(_in_mask, url))
    return replace(inner, allows_gaps=view.allows_gaps, levels=view.levels)


def held_rows(views: Sequence[View], present: np.ndarray, job: Job, whole_rows: bool) -> list[View]:
    """Leave out of each view, and unmark in ``present``, its blank rows or those with a gap."""
    held = []
    for at, view in enumerate(views):
        if whole_rows:
            found = survey(view, job, whole_rows=True) if view.dtype.kind == "f" else None
            kept = ~found.incomplete(view.n_rows) if found else np.ones(view.n_rows, bool)
            held.append(masked_rows(view, kept, job) if kept.any() else view)
        else:
            complete, kept = complete_rows([view], job)
            held += complete
        present[np.flatnonzero(present[:, at])[~kept], at] = False
    return held


def nan_for_gaps(function: Callable[[Rows], np.ndarray], width: int, rows: Rows) -> np.ndarray:
    """Return ``function`` of the complete rows, and NaN for the others."""
    complete = ~has_gap(rows)
    if complete.all():
        return function(rows)
    result = np.full((rows.shape[0], width), np.nan, np.float32)
    if complete.any():
        result[complete] = function(rows[np.flatnonzero(complete)])
    return result


def _in_mask(url: str, rows: np.ndarray) -> np.ndarray:
    return np.asarray(open_block(url)["bits"][rows // 8] >> (rows % 8) & 1, bool)


def _survey_piece(view: View, whole_rows: bool, span: tuple[int, int]) -> Survey:
    rows = replace(view, levels={}, allows_gaps=True).read(*span)
    sums: Any
    if isinstance(rows, np.ndarray):
        gaps, sums = np.isnan(rows).sum(axis=0), np.nansum(rows, axis=0, dtype=np.float64)
    else:
        gaps = np.bincount(rows.indices[np.isnan(rows.data)], minlength=view.n_columns)
        sums = np.bincount(rows.indices, np.nan_to_num(rows.data), view.n_columns)
    marks = has_gap(rows)
    if whole_rows:
        marks &= isinstance(rows, np.ndarray) and np.isnan(rows).all(axis=1)
    return Survey(len(marks), gaps, sums, {span[0]: np.packbits(marks)} if marks.any() else {})


def _joined(a: Survey, b: Survey) -> Survey:
    return Survey(a.n_rows + b.n_rows, a.gaps + b.gaps, a.sums + b.sums, a.marks | b.marks)

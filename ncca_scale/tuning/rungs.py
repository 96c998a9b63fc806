"""The rows that candidates are tried on: a small sample first, and then a larger one, or all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.fitting.description import Views
from ncca_scale.folds.split import FOLDS, SCORED_ROWS, Fold, Split
from ncca_scale.linalg.sampling import row_hashes
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.validation.cross_fitting import folds_of
from ncca_scale.views import View, take_rows
from ncca_scale.views.batching import step_rows
from ncca_scale.views.staging import staged_view, write_pieces

# Training rows, at an effort of 1. The last rung has all: networks gain from every row.
_FIRST_ROWS, _FEWEST_ROWS = 6000, 800
_NEARLY_ALL = 0.8
_RESERVING_ROWS = 35_000
_ANCHOR_ROWS = 64
# Many rows without groups often hide copies of one source, such as augmented images. A smoother
# that leans on a row's nearest few would do well on held-out copies, and badly on new sources.
_POSSIBLE_COPIES = 10


@dataclass(frozen=True)
class Rung:
    """Folds of the rows with these ``numbers``, or of all.

    Rows of ``reserved`` are embedded, but neither trained on nor scored. A scored row passes over
    its ``skipped`` nearest training rows.
    """

    folds: Sequence[Fold]
    n_training: int
    numbers: np.ndarray | None = None
    reserved: Fold | None = None
    skipped: int = 0
    is_last: bool = True

    def trained_on(self, fold: int, rows: np.ndarray) -> np.ndarray:
        kept = self.folds[fold].kept(rows)
        return kept & self.reserved.kept(rows) if self.reserved else kept

    def embedded(self, fold: int, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.folds[fold].scored(rows) | self.extra(rows))

    def extra(self, rows: np.ndarray) -> np.ndarray:
        """The reserved rows, or else a few that every fold embeds, to agree on signs."""
        if self.reserved:
            return self.reserved.scored(rows)
        return row_hashes(rows, 1) < (len(self.folds) > 1) * _ANCHOR_ROWS / self.n_training

    def views(self, job: Job, views: Views) -> Views:
        if self.numbers is None:
            return views
        named = enumerate(views.items())
        return {name: _staged(job, str(at), view, self.numbers) for at, (name, view) in named}


def rungs_of(split: Split, scale: float, with_check: bool, only_all: bool) -> Iterator[Rung]:
    """``scale`` multiplies the rows, or the folds where the rows are few."""
    n_rows, reserved = split.n_rows, None
    [checked, *more] = folds_of(split)[0]
    if n_rows > _RESERVING_ROWS and with_check and not more:
        reserved = checked
    folds = _folds(split, scale, reserved.last if reserved else 0)
    available = round(n_rows * (1 - folds[0].share - (reserved.share if reserved else 0)))
    last = available if only_all else max(_FEWEST_ROWS, scale * available)
    skipped = _POSSIBLE_COPIES * (
        split.kind == "rows" and n_rows > _RESERVING_ROWS and not only_all
    )
    if not only_all and 2 * (first := max(_FEWEST_ROWS, scale * _FIRST_ROWS)) < last:
        fewer = [replace(fold, scored_share=min(1, fold.scored_share) / 2) for fold in folds[:1]]
        yield replace(_sampled(fewer, reserved, first / available), reserved=None, is_last=False)
    if last > _NEARLY_ALL * available:
        yield Rung(folds, available, None, reserved, skipped)
    else:
        rung = _sampled(folds[:1], reserved, last / available, with_reserved=True)
        yield replace(rung, skipped=round(skipped * last / available))


def _folds(split: Split, scale: float, first: int) -> list[Fold]:
    """They are the verdict's. Groups differ, and in a small fold a few would decide by chance."""
    if split.n_rows > _RESERVING_ROWS and split.kind != "groups":
        return [split.lone_fold(SCORED_ROWS, first)]
    count = np.clip(
        round(scale * SCORED_ROWS / split.n_rows), 1, round(FOLDS * min(1, scale) + 0.49)
    )
    is_thin = (
        split.kind == "groups" and split.n_units < 4 * FOLDS and split.n_rows <= _RESERVING_ROWS
    )
    return split.partition(SCORED_ROWS, first=first)[: max(count, 3 if is_thin else 1)]


def _sampled(
    folds: Sequence[Fold], reserved: Fold | None, share: float, with_reserved: bool = False
) -> Rung:
    """Return a rung with this share of one fold's training rows, and all its scored ones."""
    whole, parts, n_training = Rung(folds, 1, None, reserved), [], 0
    for span in Partition.of_size(folds[0].n_rows, 2**20):
        rows = np.arange(*span)
        drawn = whole.trained_on(0, rows) & (row_hashes(rows, 2**32) < share)
        parts.append(
            rows[drawn | (whole.embedded(0, rows) if with_reserved else folds[0].scored(rows))]
        )
        n_training += int(drawn.sum())
    numbers = np.concatenate(parts)
    return Rung(
        [folds[0].of_sample(numbers)], n_training, numbers, reserved and reserved.of_sample(numbers)
    )


def _staged(job: Job, name: str, view: View, numbers: np.ndarray) -> View:
    """Copy the sample's rows, which are strewn over the whole input, and will be read often."""
    folder, parts = (
        job.folder(f"sample/{name}"),
        np.array_split(numbers, 2 * job.resources.slots),
    )
    pieces = job.map(partial(_copy, view, folder), enumerate(parts))
    design = view.confounds and _staged(job, f"{name}-confounds", view.confounds, numbers)
    weights = view.sampling_weights and _staged(
        job, f"{name}-weights", view.sampling_weights, numbers
    )
    columns = {"columns": view.columns, "column_weights": view.column_weights}
    return staged_view(
        view.name, folder, pieces, confounds=design, sampling_weights=weights, **columns
    )


def _copy(view: View, folder: str, part: tuple[int, np.ndarray]) -> list[Any]:
    step = step_rows(view.n_columns, view.density)
    runs = np.split(part[1], range(step, len(part[1]), step))
    return write_pieces(folder, part[0], ((take_rows(view, run), None) for run in runs))

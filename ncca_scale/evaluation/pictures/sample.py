"""Both embeddings of a bounded number of rows, whatever the size of the data and the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.embedding.driver import Driver
from ncca_scale.errors import InputError
from ncca_scale.methods.cca import paired_correlations
from ncca_scale.reduce.moments import moments_of
from ncca_scale.runtime.job import Job
from ncca_scale.views import View, read_labels, spread_rows

_MOST_ROWS = 20_000
_CHUNKS = 256


@dataclass(frozen=True)
class Sample:
    """Rows drawn from ``n_rows``, in random order, so that the first few are a sample too."""

    f: np.ndarray
    g: np.ndarray
    labels: np.ndarray | None
    n_rows: int
    held_out: bool
    warnings: list[str] = field(default_factory=list)

    def correlations(self) -> np.ndarray:
        return paired_correlations(moments_of([np.hstack([self.f, self.g])]))


def draw_sample(model: Any, X: Any, Y: Any, labels: Any, confounds: Any = None) -> Sample:
    """Sample the pairs ``X`` and ``Y`` of the first two views, or else the training rows."""
    options, n_training = model._read_options, model._fitted().info["n_rows"]
    if X is None:
        n_rows, held_out, warnings = n_training, False, []
        if labels is not None and len(labels := read_labels(labels, options)) != n_rows:
            raise InputError(
                f"There are {len(labels):,} labels for the model's {n_rows:,} training rows. "
                "Give one for each, or also give the rows X and Y that the labels belong to."
            )
        if "compacted" in model.info_:
            raise InputError("A small model holds no training rows to show. Give it X and Y.")
        rows, f, g = _training_pairs(model)
    else:
        with model._job(in_process=True) as job:
            drivers, views = opened(model, X, Y, confounds, job)
            n_rows = views[0].n_rows
            labels = None if labels is None else read_labels(labels, options, rows_of=views[0])
            rows = chosen_rows(views, _MOST_ROWS)
            with job.stage("sample"):
                f, g = job.map(partial(_embed, rows), zip(drivers, views, strict=True))
        held_out, warnings = (
            not (n_rows == n_training and _is_training(model, f, rows)),
            job.warnings,
        )
    order = np.random.default_rng(0).permutation(len(rows))
    labels = None if labels is None else labels[rows[order]]
    return Sample(f[order], g[order], labels, n_rows, held_out, warnings)


def opened(model: Any, X: Any, Y: Any, confounds: Any, job: Job) -> tuple[list[Driver], list[View]]:
    sources = dict(zip(model._fitted().info["views"], (X, Y), strict=False))
    return model._paired(sources, job, confounds)  # type: ignore[no-any-return]


def chosen_rows(views: Sequence[View], size: int) -> np.ndarray:
    return spread_rows(views[0].n_rows, max(v.chunk_rows for v in views), size, _CHUNKS, 0)


def _training_pairs(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some samples' numbers, and their embeddings by the first two views."""
    stored, both = model._fitted(), (model.embedding_x_, model.embedding_y_)
    names, n_rows = [f"{view}/samples" for view in stored.info["views"]][:2], stored.info["n_rows"]
    if names[0] not in stored.arrays.contents:
        rows = spread_rows(n_rows, getattr(both[0], "chunksize", [1])[0], _MOST_ROWS, _CHUNKS, 0)
        return rows, _take(both[0], rows), _take(both[1], rows)
    shared, *places = np.intersect1d(*map(stored.arrays.read, names), return_indices=True)
    if len(shared) < 2:
        raise InputError("No training samples have both of the first two views. Give X and Y.")
    some = spread_rows(len(shared), 1, _MOST_ROWS, _CHUNKS, 0)
    return shared[some], _take(both[0], places[0][some]), _take(both[1], places[1][some])


def _take(embedding: Any, rows: np.ndarray) -> np.ndarray:
    taken = embedding[rows]
    return taken if isinstance(taken, np.ndarray) else taken.compute(scheduler="synchronous")


def _embed(rows: np.ndarray, side: tuple[Driver, View]) -> np.ndarray:
    return side[0].chain().of_rows(side[1], rows)


def _is_training(model: Any, f: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the rows given as held out embed, row for row, as the training rows did."""
    if "compacted" in model.info_ or rows[-1] >= len(model.embedding_x_):
        return False
    both = np.hstack([f, _take(model.embedding_x_, rows)])
    return bool(np.median(paired_correlations(moments_of([both]))) > 0.999)

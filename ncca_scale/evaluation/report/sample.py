"""Both embeddings of a bounded number of rows, whatever the size of the data and the model."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.methods.cca import paired_correlations
from ncca_scale.reduce.moments import moments_of
from ncca_scale.views import View, open_pair, read_labels, take_rows
from ncca_scale.views.table import piece_rows

_MOST_ROWS = 20_000
_MOST_CHUNKS = 256  # Reading one row costs its whole chunk.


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


def draw_sample(model: Any, X: Any, Y: Any, labels: Any) -> Sample:
    """Sample the pairs ``X`` and ``Y``, or without them the training rows."""
    rng, options = np.random.default_rng(0), model._read_options
    n_training = model._fitted().info["n_rows"]
    if X is None:
        n_rows, held_out, warnings = n_training, False, []
        if labels is not None and len(labels := read_labels(labels, options)) != n_rows:
            raise InputError(
                f"There are {len(labels):,} labels for the model's {n_rows:,} training rows. "
                "Give one for each, or also give the rows X and Y that the labels belong to."
            )
        rows = _choose(rng, n_rows, getattr(model.embedding_x_, "chunksize", [1])[0])
        f, g = _take(model.embedding_x_, rows), _take(model.embedding_y_, rows)
    else:
        with model._job(in_process=True) as job:
            x, y = open_pair(X, Y, job, options)
            if (n_rows := x.n_rows) < 2:
                raise InputError("A report needs at least 2 held-out pairs; there is 1.")
            labels = None if labels is None else read_labels(labels, options, rows_of=x)
            rows = _choose(rng, n_rows, max(x.chunk_rows, y.chunk_rows))
            with job.stage("sample"):
                f, g = job.map(partial(_embed, model, rows), [(x, "x"), (y, "y")])
        held_out, warnings = (
            not (n_rows == n_training and _is_training(model, f, rows)),
            job.warnings,
        )
    order = rng.permutation(len(rows))
    labels = None if labels is None else labels[rows[order]]
    return Sample(f[order], g[order], labels, n_rows, held_out, warnings)


def _choose(rng: np.random.Generator, n_rows: int, chunk_rows: int) -> np.ndarray:
    """Return ascending row numbers, each as likely as any other, from a bounded set of chunks."""
    n_chunks = -(-n_rows // chunk_rows)
    wanted = min(n_chunks, max(_MOST_CHUNKS, -(-_MOST_ROWS // chunk_rows)))
    chunks = np.sort(rng.choice(n_chunks, wanted, replace=False))
    available = wanted * chunk_rows - max(0, (chunks[-1] + 1) * chunk_rows - n_rows)
    places = np.sort(rng.choice(available, min(available, _MOST_ROWS), replace=False))
    return chunks[places // chunk_rows] * chunk_rows + places % chunk_rows


def _take(embedding: Any, rows: np.ndarray) -> np.ndarray:
    taken = embedding[rows]
    return taken if isinstance(taken, np.ndarray) else taken.compute(scheduler="synchronous")


def _embed(model: Any, rows: np.ndarray, side: tuple[View, str]) -> np.ndarray:
    view, letter = side
    mapper = model._driver(letter).mapper(view)
    # The raw rows may be wide, so only the reduced ones are held all at once.
    pieces = np.split(rows, np.flatnonzero(np.diff(rows // piece_rows(view))) + 1)
    return mapper.embed(np.concatenate([mapper.reducer(take_rows(view, p)) for p in pieces]))


def _is_training(model: Any, f: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the rows given as held out embed, row for row, as the training rows did."""
    both = np.hstack([f, _take(model.embedding_x_, rows)])
    return bool(np.median(paired_correlations(moments_of([both]))) > 0.999)

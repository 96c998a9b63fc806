"""Learning a normalisation of counts, and reading a view through it."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.totals import added, total
from ncca_scale.partition import Partition
from ncca_scale.reduce.pca import COVARIANCE_COLUMNS
from ncca_scale.runtime.job import Job
from ncca_scale.stages.normalize import Normalizer
from ncca_scale.storage.blocks import Arrays
from ncca_scale.views import Rows, View
from ncca_scale.views.batching import batches, step_rows


def normalized_view(normalizer: Normalizer, raw: View) -> View:
    """Return the normalised rows. They stay sparse unless they are centred log-ratios."""
    if normalizer.method is None:
        return raw
    density, chunk = None if normalizer.method == "clr" else raw.density, raw.chunk_rows
    if density != raw.density:  # A whole sparse chunk may be too large to make dense.
        chunk = min(chunk, step_rows(raw.n_columns))
    made = 3 * 8 * chunk * int(raw.n_columns * (density or 1))
    return replace(
        raw,
        reader=partial(_normalized, normalizer, raw),
        dtype=np.dtype(np.float64),
        density=density,
        chunk_rows=chunk,
        read_overhead=raw.read_overhead + made,
    )


def fit_normalizer(job: Job, name: str, view: View, method: str | None) -> Normalizer:
    if method != "tfidf":
        return Normalizer(method)
    spans = Partition.of_size(view.n_rows, max(2**14, view.n_rows // 64))
    counts = total(job, name, partial(_rows_with, view), list(spans), added)["rows"]
    return Normalizer(method, 1 + np.log((1 + view.n_rows) / (1 + counts)))


def _normalized(normalizer: Normalizer, raw: View, start: int, stop: int) -> Rows:
    return normalizer(raw.read(start, stop), raw.name)


def _rows_with(view: View, span: tuple[int, int]) -> Arrays:
    return {"rows": np.asarray(sum((rows != 0).sum(axis=0) for rows in batches(view, *span)))}


def looks_like_counts(view: View) -> bool:
    """They are never negative, are whole or often 0, and have a long tail or very many columns."""
    rows = view.read(0, min(2000, step_rows(view.n_columns, view.density)))
    values = rows.data if sparse.issparse(rows) else rows[rows != 0]
    if view.n_columns < 3 or not len(values) or values.min() < 0:
        return False
    filled, tail = len(values) / np.prod(rows.shape), values.max() / np.median(values)
    if (values % 1).any():
        return bool(tail >= 30 and filled < 0.9)
    return bool(tail >= 3 or view.n_columns > COVARIANCE_COLUMNS)

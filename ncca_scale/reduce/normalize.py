"""The usual normalisations of counts, applied to rows as they are read."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.errors import InputError
from ncca_scale.linalg.totals import added, total
from ncca_scale.reduce.rows import batches, dense, step_rows, unit_length
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Arrays
from ncca_scale.storage.partition import Partition
from ncca_scale.views.base import Rows, View

NORMALIZATIONS = ("log", "clr", "tfidf")
_ROW_TOTAL = 1e4


@dataclass(frozen=True)
class Normalizer:
    """``kind`` is one of `NORMALIZATIONS`, or None. ``idf`` holds TF-IDF's column weights."""

    kind: str | None = None
    idf: np.ndarray | None = None

    def __call__(self, rows: Rows, name: str = "The view") -> Rows:
        if self.kind is None:
            return rows
        if ((rows.data if sparse.issparse(rows) else rows) < 0).any():
            raise InputError(
                f"{name[0].upper()}{name[1:]} has negative values, and normalize={self.kind!r} is "
                "for counts. Give raw counts, or fit with normalize=None for this view."
            )
        rows = rows.astype(np.float64)
        if self.kind == "clr":
            logs = np.log1p(dense(rows))
            return logs - logs.mean(axis=1, keepdims=True)
        if self.idf is not None:
            weighted = rows @ sparse.diags_array(self.idf) if sparse.issparse(rows) else None
            return unit_length(rows * self.idf if weighted is None else weighted)
        totals = rows.sum(axis=1)
        factors = _ROW_TOTAL / np.where(totals > 0, totals, 1)
        if sparse.issparse(rows):
            return (sparse.diags_array(factors) @ rows).log1p()
        return np.log1p(rows * factors[:, None])

    def view(self, raw: View) -> View:
        """Return the normalised rows. They stay sparse unless they are centred log-ratios."""
        if self.kind is None:
            return raw
        density, chunk = None if self.kind == "clr" else raw.density, raw.chunk_rows
        if density != raw.density:  # A whole sparse chunk may be too large to make dense.
            chunk = min(chunk, step_rows(raw.n_columns))
        made = 3 * 8 * chunk * int(raw.n_columns * (density or 1))
        return replace(
            raw,
            reader=partial(_normalized, self, raw),
            dtype=np.dtype(np.float64),
            density=density,
            chunk_rows=chunk,
            read_overhead=raw.read_overhead + made,
        )


def fit_normalizer(job: Job, name: str, view: View, kind: str | None) -> Normalizer:
    if kind != "tfidf":
        return Normalizer(kind)
    spans = Partition.of_size(view.n_rows, max(2**14, view.n_rows // 64))
    counts = total(job, name, partial(_rows_with, view), list(spans), added)["rows"]
    return Normalizer(kind, 1 + np.log((1 + view.n_rows) / (1 + counts)))


def _normalized(normalizer: Normalizer, raw: View, start: int, stop: int) -> Rows:
    return normalizer(raw.read(start, stop), raw.name)


def _rows_with(view: View, span: tuple[int, int]) -> Arrays:
    return {"rows": np.asarray(sum((rows != 0).sum(axis=0) for rows in batches(view, *span)))}

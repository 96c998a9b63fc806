"""The usual normalisations of counts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ncca_scale.errors import InputError
from ncca_scale.stages.base import Stage
from ncca_scale.views.base import Rows
from ncca_scale.views.batching import dense, unit_length

ROW_TOTAL = 1e4


@dataclass(frozen=True)
class Normalizer(Stage):
    """``method`` is "log", "clr", "tfidf" or None. ``idf`` holds TF-IDF's column weights."""

    kind = "normalize"

    method: str | None = None
    idf: np.ndarray | None = None

    def __call__(self, rows: Rows, name: str = "The view") -> Rows:
        if self.method is None:
            return rows
        if ((rows.data if sparse.issparse(rows) else rows) < 0).any():
            raise InputError(
                f"{name[0].upper()}{name[1:]} has negative values, and normalize={self.method!r} "
                "is for counts. Give raw counts, or fit with normalize=None for this view."
            )
        rows = rows.astype(np.float64)
        if self.method == "clr":
            logs = np.log1p(dense(rows))
            return logs - logs.mean(axis=1, keepdims=True)
        if self.idf is not None:
            weighted = rows @ sparse.diags_array(self.idf) if sparse.issparse(rows) else None
            return unit_length(rows * self.idf if weighted is None else weighted)
        totals = rows.sum(axis=1)
        factors = ROW_TOTAL / np.where(totals > 0, totals, 1)
        if sparse.issparse(rows):
            return (sparse.diags_array(factors) @ rows).log1p()
        return np.log1p(rows * factors[:, None])

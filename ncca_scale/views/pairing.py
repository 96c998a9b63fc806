"""Two inputs as row-aligned views."""

from typing import Any

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import DETECT, ReadOptions, View
from ncca_scale.views.sources import open_view


def open_pair(X: Any, Y: Any, job: Job, options: ReadOptions = DETECT) -> tuple[View, View]:
    """Return view x and view y, in which rows with the same number are a pair."""
    x, y = open_view(X, "view x", job, options), open_view(Y, "view y", job, options)
    if x.n_rows != y.n_rows:
        raise InputError(
            f"The views have inconsistent numbers of samples: {x.name} has {x.n_rows:,} rows and "
            f"{y.name} has {y.n_rows:,}. Give them one row for each pair, or ids to match by "
            "(--id-column)."
        )
    return x, y

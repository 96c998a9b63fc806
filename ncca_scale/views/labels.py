"""One label for each row, from any input."""

from typing import Any

import numpy as np

from ncca_scale.views.base import DETECT, ReadOptions
from ncca_scale.views.checks import warn_now
from ncca_scale.views.locations import is_path
from ncca_scale.views.sources import open_source
from ncca_scale.views.staging import Context


def read_labels(source: Any, options: ReadOptions = DETECT) -> np.ndarray:
    """Return a 1-D array of numbers or text."""
    if not is_path(source):
        return np.asarray(source).ravel()
    view = open_source(source, Context("labels", options, str, warn_now))
    return view.read(0, view.n_rows).ravel()

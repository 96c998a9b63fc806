"""What a user might write: five-fold searches over ridge CCA and over exact kernel CCA."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from sklearn.model_selection import KFold

from ncca_scale.methods.agreement import agreement
from pipelines.real.sets import Case

_RIDGES = 10.0 ** np.arange(-4, 1.1, 0.5)  # As shares of the total variance.
WIDTHS: dict[str, list[float | None]] = {"ridge CCA": [None], "kernel CCA": [0.5, 1.0, 2.0, 4.0]}
_MOST_AXES = 300

Views = Sequence[np.ndarray]


def searched(case: Case, widths: Sequence[float | None]) -> float:
    """Return the test score of the settings that are best on the training rows' folds."""
    views, count = [np.asarray(v, float) for v in case.training.views], case.n_components
    folds = [*KFold(5, shuffle=True, random_state=0).split(views[0])]
    options = [*product((False, True), widths)]
    scores = [
        np.mean(
            [_path([v[a] for v in views], [v[b] for v in views], count, *each) for a, b in folds], 0
        )
        for each in options
    ]
    option, ridge = np.unravel_index(np.argmax(scores), np.shape(scores))
    return _path(views, case.test.views, count, *options[option])[ridge]


def _path(own: Views, new: Views, count: int, scaled: bool, width: float | None) -> list[float]:
    (u, s, f), (v, t, g) = (_axes(*pair, scaled, width) for pair in zip(own, new, strict=True))
    scores, cross = [], u.T @ v
    for ridge in _RIDGES:
        a, b = (1 / np.sqrt(each + ridge * each.sum()) for each in (s, t))
        left, _, right = np.linalg.svd((a * np.sqrt(s))[:, None] * cross * (b * np.sqrt(t)), False)
        scores.append(agreement([(f * a) @ left[:, :count], (g * b) @ right[:count].T]).total)
    return scores


def _axes(own: np.ndarray, new: np.ndarray, scaled: bool, width: float | None) -> Views:
    """Return the centred kernel's eigenvectors and values, and the new rows' coordinates."""
    scales = np.where(own.std(axis=0) > 0, own.std(axis=0), np.inf) if scaled else 1
    own, new = ((rows - own.mean(axis=0)) / scales for rows in (own, new))
    gram, across = own @ own.T, new @ own.T
    if width:
        spread = 2 * width**2 * np.median(gram.diagonal())
        gram, across = (np.exp(-cdist(rows, own, "sqeuclidean") / spread) for rows in (own, new))
    means = gram.mean(axis=0)
    values, vectors = linalg.eigh(gram - means - means[:, None] + means.mean())
    kept = np.flatnonzero(values > 1e-10 * values[-1])[-_MOST_AXES:]
    values, vectors = values[kept], vectors[:, kept]
    return vectors, values, (across - means) @ vectors / np.sqrt(values)

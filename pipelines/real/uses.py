"""What a tuned model is good for, on a set's test rows. Each returns rows of a table."""

import time
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from ncca_scale.model.arrays import size_of
from pipelines.paper.trials import Settings
from pipelines.real.ours import tested
from pipelines.real.sets import Case, Pairs

_SCORED_ROWS, _LABELLED_ROWS, _IMPUTED_ROWS = 4000, 20_000, 100_000
_NEIGHBORS = 1, 3, 5, 10, 20, 40, 80


def predicting(model: Any, case: Case) -> Settings:
    """R² weights the columns by their variance."""
    test, (inner, held) = case.test.thinned(_SCORED_ROWS), case.training.split()
    values, spreads = model.predict(test.x, return_std=True)
    covered = np.abs(values - test.y) <= 1.645 * spreads
    found = {
        "predict: R²": _r2(test.y, values),
        "90% intervals cover": covered[:, test.y.std(axis=0) > 0].mean(),
    }
    for name, method in (("ridge", _by_ridge), ("nearest neighbours", _by_neighbors)):
        tried = {s: method(inner, held.thinned(1500), s) for s in (False, True)}
        scaled = max(tried, key=lambda s: max(tried[s]))
        found[f"R² of tuned {name}"] = method(case.training, test, scaled)[np.argmax(tried[scaled])]
    return found


def pairing(model: Any, case: Case) -> Settings:
    """A twentieth of the pairs is swapped. So many of the lowest scores are taken for mix-ups."""
    test, rng = case.test, np.random.default_rng(0)
    order = np.arange(len(test))
    chosen = rng.permutation(len(test))[: len(test) // 20]
    order[chosen] = np.roll(chosen, 1)
    scores, swapped = model.pair_scores(test.x, test.y[order]), order != np.arange(len(test))
    found = {
        "swapped pairs found": swapped[np.argsort(scores)[: len(chosen)]].mean(),
        "their area under the ROC curve": roc_auc_score(swapped, -scores),
    }
    known = case.training.thinned(_LABELLED_ROWS)
    for name, x, y in (("x", True, False), ("y", False, True), ("joint", True, True)):
        a, b = (
            model.transform_joint(p.x if x else None, p.y if y else None) for p in (known, test)
        )
        classifier = LogisticRegression(max_iter=1000).fit(a, known.labels)
        found[f"classifier's accuracy: {name}"] = classifier.score(b, test.labels)
    return found


def compacting(model: Any, case: Case) -> Settings:
    small, seconds = model.compact(), []
    for each in (model, small):
        each.transform(case.test.x[:100])
        times = []
        for _ in range(3):
            started = time.perf_counter()
            each.transform(case.test.x)
            times.append(time.perf_counter() - started)
        seconds.append(np.median(times))
    return {
        "compact: share of the score kept": tested(small, case) / tested(model, case),
        "compact: MB": size_of(small._model.arrays.contents) / 1e6,
        "compact: times as fast": seconds[0] / seconds[1],
    }


def imputing(model: Any, case: Case) -> Settings:
    """A tenth of the cells is missing, in the training rows and in the test rows."""
    rng, training = np.random.default_rng(0), case.training.thinned(_IMPUTED_ROWS)

    def holed(pairs: Pairs) -> Pairs:
        return Pairs(*(np.where(rng.random(v.shape) < 0.1, np.nan, v) for v in (pairs.x, pairs.y)))

    scores = []
    for known, new in ((training, case.test), (holed(training), holed(case.test))):
        with warnings.catch_warnings(action="ignore"):
            again = clone(model).set_params(missing="impute", check=False).fit(known.x, known.y)
            scores.append(tested(again, Case(known, new, case.n_components)))
    return {"impute: share of the score kept": scores[1] / scores[0]}


def _r2(true: np.ndarray, predicted: np.ndarray) -> float:
    return float(r2_score(true, predicted, multioutput="variance_weighted"))


def _inputs(known: Pairs, new: Pairs, scaled: bool) -> list[np.ndarray]:
    scaler = StandardScaler(with_std=scaled).fit(known.x)
    return [scaler.transform(rows.x) for rows in (known, new)]


def _by_ridge(known: Pairs, new: Pairs, scaled: bool) -> list[float]:
    x, asked = (rows.astype(float) for rows in _inputs(known, new, scaled))
    return [_r2(new.y, Ridge(a).fit(x, known.y).predict(asked)) for a in 10.0 ** np.arange(-2, 5)]


def _by_neighbors(known: Pairs, new: Pairs, scaled: bool) -> list[float]:
    """For each number of neighbours: a plain mean, and one weighted by inverse distance."""
    x, asked = _inputs(known, new, scaled)
    distances, found = NearestNeighbors(n_neighbors=max(_NEIGHBORS)).fit(x).kneighbors(asked)
    return [
        _r2(new.y, np.einsum("ik,ikl->il", w / w.sum(axis=1, keepdims=True), known.y[found[:, :k]]))
        for k in _NEIGHBORS
        for w in (np.ones((len(asked), k)), 1 / (distances[:, :k] + 1e-12))
    ]

"""MultiNCCA against the multi-view methods of cca-zoo and mvlearn, on three real views.

mvlearn pins an old matplotlib: install it with ``pip install --no-deps mvlearn seaborn``.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.model_selection import ParameterGrid
from sklearn.preprocessing import StandardScaler

import ncca_scale
from ncca_scale.evaluation import decorrelated_correlation
from pipelines.extensions.sets import Rows, read

COMPONENTS = 10
_TUNING_ROWS = 12_000
_SCORED_ROWS = 5000
_DENSE_COLUMNS = 1000
_EXACT_KERNEL_ROWS = 600, 1500
_INDUCING_ROWS = 400, 1000


@dataclass(frozen=True)
class Rival:
    """``make`` takes whether this is the last fit, and one point of the grid."""

    make: Callable[..., Any]
    grid: dict[str, list[Any]]
    most_rows: tuple[int, int | None] = _TUNING_ROWS, None


def rivals(name: str) -> dict[str, Rival]:
    from cca_zoo import gp, linear, nonparametric
    from mvlearn import compose, embed
    from sklearn.gaussian_process.kernels import RBF

    compose.split.check_is_fitted = lambda _: None  # Its splitter predates scikit-learn's tags.

    shares = [1e-5, 1e-4, 1e-3] if name == "text" else [0.0, 1e-2, 1e-1]
    found = {
        "cca-zoo MCCA": Rival(
            lambda _, s: linear.MCCA(COMPONENTS, shrinkage=s, pca=False), {"s": shares}
        ),
        "mvlearn MCCA": Rival(lambda _, s: embed.MCCA(COMPONENTS, regs=s), {"s": shares}),
    }
    if name == "text":
        return found
    # Columns have variance 1, so a row's squared length is about 60.
    return found | {
        "cca-zoo GCCA": Rival(lambda _, s: linear.GCCA(COMPONENTS, shrinkage=s), {"s": shares}),
        "cca-zoo KCCA": Rival(
            lambda _, width, s: nonparametric.KCCA(
                COMPONENTS, kernel="rbf", gamma=0.5 / width**2, shrinkage=s
            ),
            {"width": [6, 12, 24], "s": [1e-6, 1e-5, 1e-4, 1e-3]},
            _EXACT_KERNEL_ROWS,
        ),
        "mvlearn KMCCA": Rival(
            lambda _, width, s: embed.KMCCA(
                COMPONENTS, kernel="rbf", kernel_params={"gamma": 0.5 / width**2}, regs=s
            ),
            {"width": [6, 12, 24], "s": [1e-3, 1e-2, 1e-1]},
            _EXACT_KERNEL_ROWS,
        ),
        "cca-zoo GaussianProcessCCA": Rival(
            lambda last, width, alpha: gp.GaussianProcessCCA(
                COMPONENTS,
                kernel=RBF(width),
                alpha=alpha,
                n_inducing=_INDUCING_ROWS[last],
                random_state=0,
            ),
            {"width": [6, 12, 24], "alpha": [1e-7, 1e-5, 1e-3]},
        ),
    }


def score(embeddings: Sequence[np.ndarray]) -> float:
    return float(np.mean([decorrelated_correlation(*pair) for pair in combinations(embeddings, 2)]))


def run_rival(rival: Rival, train: Rows, test: Rows) -> tuple[float, dict[str, Any]]:
    """Choose its settings on held-out training groups, fit again, and score the test rows."""

    def tried(last: bool, settings: dict[str, Any], rows: Rows, held: Rows) -> float:
        rows = rows.sample(rival.most_rows[last] or len(rows))
        return score(rival.make(last, **settings).fit(rows.views).transform(held.views))

    inner, held = train.split()
    held = held.sample(_SCORED_ROWS)
    best = max(ParameterGrid(rival.grid), key=lambda each: tried(False, each, inner, held))
    return tried(True, best, train, test), best


def for_rivals(train: Rows, test: Rows) -> tuple[Rows, Rows]:
    """They take dense rows only: the commonest columns of sparse views, or standardised ones."""
    pairs = []
    for known, new in zip(train.views, test.views, strict=True):
        if isinstance(known, np.ndarray):
            scaler = StandardScaler().fit(known.astype(np.float64))
            pairs.append([scaler.transform(rows.astype(np.float64)) for rows in (known, new)])
        else:
            common = np.argsort(-np.bincount(known.indices))[:_DENSE_COLUMNS]
            pairs.append([rows[:, common].toarray().astype(np.float64) for rows in (known, new)])
    known, new = map(list, zip(*pairs, strict=True))
    return Rows(known, train.groups), Rows(new, test.groups)


def run_ours(train: Rows, test: Rows) -> tuple[float, dict[str, Any]]:
    model = ncca_scale.MultiNCCACV(COMPONENTS).fit(train.views, groups=train.groups)
    embeddings = [model.transform(rows, view=at) for at, rows in enumerate(test.views)]
    return score(embeddings), {"winner": model.info_["tuning"]["winner"], **model.best_params_}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the built sets")
    parser.add_argument("name", choices=("speech", "text"))
    parser.add_argument("--rows", type=int, help="train every method on this many random rows")
    parser.add_argument("--only", nargs="+", default=[""], help="methods whose names hold these")
    arguments = parser.parse_args()
    train, test = read(arguments.data, arguments.name).split()
    train = train.sample(arguments.rows or len(train))
    print(f"{arguments.name}: {len(train):,} training rows, {len(test):,} test rows", flush=True)

    def report(method: str, run: Callable[..., tuple[float, Any]], *given: Any) -> None:
        if not any(word in method for word in arguments.only):
            return
        started = time.process_time()
        total, settings = run(*given)
        seconds = time.process_time() - started
        print(f"{method:<28}{total:6.3f}{seconds:6.0f} CPU s  {settings}", flush=True)

    report("MultiNCCACV", run_ours, train, test)
    dense = for_rivals(train, test)
    for method, rival in rivals(arguments.name).items():
        report(method, run_rival, rival, *dense)


if __name__ == "__main__":
    main()

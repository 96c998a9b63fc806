"""The rivals. Each is tuned on a fifth of the training groups, and then fitted on all of them.

mvlearn pins an old matplotlib: install it with ``pip install --no-deps mvlearn seaborn``.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.preprocessing import StandardScaler

from ncca_scale import CCA
from ncca_scale.baselines import DCCA, NKCCA
from ncca_scale.evaluation import decorrelated_correlation
from pipelines.paper.trials import Settings, grid
from pipelines.real.sets import Case, Pairs

_PILOT_ROWS, _SCORED_ROWS = 20_000, 5000
_EXACT_KERNEL_ROWS = 600, 2000
_DENSE_DIMS = 300
_BOTH = [False, True]


@dataclass(frozen=True)
class Rival:
    """``make`` takes the training views, whether this is the last fit, and the settings.

    Each of ``stages`` lists changes to the best settings so far. ``most_rows`` are for the fits
    that tune, and for the last. A rival that does not take ``sparse`` rows gets their leading
    singular directions.
    """

    make: Callable[..., Any]
    stages: Sequence[Sequence[Settings]]
    most_rows: tuple[int, int] = _PILOT_ROWS, 2**31
    sparse: bool = False


@dataclass(frozen=True)
class _TwoViews:
    """One of this package's baselines, called as cca-zoo's and mvlearn's estimators are."""

    estimator: Any

    def fit(self, views: Sequence[Any]) -> "_TwoViews":
        self.estimator.fit(*views)
        return self

    def transform(self, views: Sequence[Any]) -> list[np.ndarray]:
        return [self.estimator.transform(rows, view=at) for at, rows in enumerate(views)]


def of_two_views(count: int) -> dict[str, Rival]:
    def cca(views: Any, last: bool, ridge: float) -> _TwoViews:
        return _TwoViews(CCA(count, ridge=ridge, check=False))

    def nkcca(views: Any, last: bool, bandwidth: float, ridge: float, rank: int) -> _TwoViews:
        share = ridge / len(views[0])
        return _TwoViews(
            NKCCA(count, rank=rank, bandwidth=bandwidth, ridge=share, pca=_DENSE_DIMS, check=False)
        )

    def dcca(views: Any, last: bool, **settings: Any) -> _TwoViews:
        n_rows, width = len(views[0]), 512 if count > 20 else 256
        epochs = int(np.clip((1.5e6 if last else 2e5) / n_rows, 6, 100))
        sizes: Settings = {
            "hidden_layers": (width, width),
            "batch_size": min(n_rows, max(256, 20 * count)),
        }
        return _TwoViews(
            DCCA(count, epochs=epochs, pca=_DENSE_DIMS, check=False, **sizes, **settings)
        )

    widths = grid(bandwidth=[0.5, 0.7, 1.0, 1.5, 3.0])
    return {
        "ridge CCA": Rival(
            cca,
            [grid(ridge=[0.01], scaled=_BOTH), grid(ridge=[1e-5, 0.3, 3, 10])],
            (2**31,) * 2,
            True,
        ),
        "NKCCA": Rival(
            nkcca,
            [
                grid(bandwidth=[1.0], ridge=[0.1], rank=[500], scaled=_BOTH),
                *(widths, grid(ridge=[0.003, 0.02, 0.5, 3, 20]), widths),
                grid(rank=[2000], ridge=[0.02, 0.2, 2]),
            ],
        ),
        "DCCA": Rival(
            dcca, [grid(scaled=_BOTH), grid(learning_rate=[3e-3]), grid(weight_decay=[1.0])]
        ),
    } | _of_cca_zoo(count)


def of_three_views(count: int) -> dict[str, Rival]:
    from cca_zoo import gp, linear
    from mvlearn import compose, embed
    from sklearn.gaussian_process.kernels import RBF

    compose.split.check_is_fitted = lambda _: None  # Its splitter predates scikit-learn's tags.

    def kmcca(views: Any, last: bool, width: float, share: float) -> Any:
        kernels = [{"gamma": 0.5 / (width * _radius(rows)) ** 2} for rows in views]
        return embed.KMCCA(count, kernel="rbf", kernel_params=kernels, regs=share)

    def process(views: Any, last: bool, width: float, alpha: float) -> Any:
        kernels, inducing = [RBF(width * _radius(rows)) for rows in views], 1000 if last else 400
        return gp.GaussianProcessCCA(
            count, kernel=kernels, alpha=alpha, n_inducing=inducing, random_state=0
        )

    shares = [grid(share=[0.0], scaled=_BOTH), grid(share=[1e-4, 1e-2, 0.1])]
    widths = grid(width=[0.7, 1.5, 3.0])
    return _of_cca_zoo(count) | {
        "cca-zoo GCCA": Rival(
            lambda _, __, share: linear.GCCA(count, shrinkage=share), shares, (5000,) * 2
        ),
        "mvlearn MCCA": Rival(lambda _, __, share: embed.MCCA(count, regs=share), shares),
        "mvlearn KMCCA": Rival(
            kmcca,
            [grid(width=[1.5], share=[0.01], scaled=_BOTH), widths, grid(share=[1e-3, 0.1])],
            (600, 1500),
        ),
        "cca-zoo GaussianProcessCCA": Rival(
            process,
            [grid(width=[1.5], alpha=[1e-5], scaled=_BOTH), widths, grid(alpha=[1e-7, 1e-3])],
            (6000, 30_000),
        ),
    }


def _of_cca_zoo(count: int) -> dict[str, Rival]:
    from cca_zoo import linear, nonparametric

    def kcca(views: Any, last: bool, width: float, share: float) -> Any:
        gammas: list[float | None] = [0.5 / (width * _radius(rows)) ** 2 for rows in views]
        return nonparametric.KCCA(count, kernel="rbf", gamma=gammas, shrinkage=share)

    widths = grid(width=[0.5, 0.7, 1.5, 3.0])
    return {
        "cca-zoo MCCA": Rival(
            lambda _, __, share: linear.MCCA(count, shrinkage=share),
            [grid(share=[1e-4], scaled=_BOTH), grid(share=[1e-6, 1e-2, 0.1, 0.5])],
        ),
        "cca-zoo KCCA": Rival(
            kcca,
            [
                grid(width=[1.0], share=[1e-3], scaled=_BOTH),
                widths,
                grid(share=[1e-5, 1e-4, 0.01, 0.1]),
            ],
            _EXACT_KERNEL_ROWS,
        ),
    }


def score(embeddings: Sequence[np.ndarray]) -> float:
    return float(np.mean([decorrelated_correlation(*pair) for pair in combinations(embeddings, 2)]))


def measured(rival: Rival, case: Case, n_views: int) -> Settings:
    """Return the test rows' score, and the settings."""

    def tried(settings: Settings, last: bool, training: Pairs, held: Pairs) -> float:
        known, new = (p.views[:n_views] for p in (training.thinned(rival.most_rows[last]), held))
        settings = dict(settings)
        if settings.pop("scaled", False):
            if sparse.issparse(known[0]):
                return -np.inf  # It would give each rare word the weight of a common one.
            scalers = [StandardScaler().fit(rows) for rows in known]
            known, new = (
                [s.transform(v) for s, v in zip(scalers, each, strict=True)]
                for each in (known, new)
            )
        if not rival.sparse:
            known, new = ([np.asarray(rows, float) for rows in each] for each in (known, new))
        with warnings.catch_warnings(action="ignore"):
            return score(rival.make(known, last, **settings).fit(known).transform(new))

    inner, held = case.training.split()
    held, best, scores = held.thinned(_SCORED_ROWS), Settings(), dict[str, float]()
    for stage in rival.stages:
        options = [best | change for change in stage]
        options += [best] if best and "rank" not in stage[0] else []
        for each in (each for each in options if repr(each) not in scores):
            scores[repr(each)] = tried(each, False, inner, held)
        best = max(options, key=lambda each: scores[repr(each)])
    return {"score": tried(best, True, case.training, case.test), "settings": best}


def made_dense(case: Case) -> Case:
    if not sparse.issparse(case.training.x):
        return case
    maps = [TruncatedSVD(_DENSE_DIMS, random_state=0).fit(view) for view in case.training.views]

    def mapped(pairs: Pairs) -> Pairs:
        x, y, z = (each.transform(view) for each, view in zip(maps, pairs.views, strict=True))
        return Pairs(x, y, pairs.groups, z)

    return Case(mapped(case.training), mapped(case.test), case.n_components)


def _radius(rows: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(rows - np.median(rows, axis=0), axis=1)))

"""The ACE estimator."""

from types import SimpleNamespace
from typing import Any

from ncca_scale import settings
from ncca_scale.baselines._alternation import ACEMethod
from ncca_scale.estimators.base import NeighborEstimator
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class ACE(NeighborEstimator):
    """Multi-dimensional alternating conditional expectations, on NCCA's neighbour graphs.

    Each step replaces a view's scores by the whitened Nadaraya-Watson regression of the other's.

    Parameters
    ----------
    max_iter : int
        Steps, each through both views. Correlations that are close together need many.
    tol : float
        Stop when the scores are estimated to be within this angle, in radians, of their limit.

    Notes
    -----
    The other settings, the attributes and the methods are those of `NCCA`. The singular values
    are the components' correlations on the training rows.

    Examples
    --------
    >>> from ncca_scale.baselines import ACE
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = ACE(n_components=1).fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    """

    _name = "ace"

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_neighbors: int | tuple[int, int] = 20,
        bandwidth: Any = 0.5,
        max_iter: int = 200,
        tol: float = 1e-2,
        pca: Any = "auto",
        search: str = "auto",
        recall: float = 0.95,
        extension: str = "nadaraya-watson",
        extension_neighbors: int | tuple[int, int] | None = None,
        extension_bandwidth: Any = None,
        extension_ridge: float = 0.1,
        standardize: bool | tuple[bool, bool] = False,
        metric: str | tuple[str, str] = "euclidean",
        read_options: ReadOptions | None = None,
        work_dir: PathLike | None = None,
        verbose: bool = False,
        random_state: Any = 0,
        normalize: Any = None,
        check: bool = True,
        missing: str | None = None,
        significance: bool = False,
        lags: Any = None,
        column_weights: Any = None,
    ) -> None:
        self._store(locals())

    @property
    def n_iter_(self) -> int:
        """The steps that the fit took."""
        return len(self._fitted().info["residuals"])

    def _method(self, own: SimpleNamespace) -> ACEMethod:
        tolerance = settings.number("tol", own.tol, highest=1)
        return ACEMethod(
            self._neighborhoods(own), tolerance, settings.whole("max_iter", own.max_iter)
        )

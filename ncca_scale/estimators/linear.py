"""The estimators in which one view, or each, is mapped linearly."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from ncca_scale.estimators.base import NeighborEstimator, TwoViewEstimator
from ncca_scale.estimators.uses.holder import VIEWS
from ncca_scale.fitting.description import Wide
from ncca_scale.fitting.linear import CCAMethod, PLCCAMethod
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class CCA(TwoViewEstimator):
    """Linear canonical correlation analysis, from streamed covariances.

    Parameters
    ----------
    ridge : float or pair
        Added to a view's covariance, as a share of its directions' mean variance. Null
        directions are dropped in any case. Views of many thousands of columns are solved by
        products with their rows, and get a ridge even if this is 0.

    Notes
    -----
    The other settings, the attributes and the methods are those of `NCCA`.

    Examples
    --------
    >>> from ncca_scale import CCA
    >>> from ncca_scale.datasets import make_gaussian
    >>> X, Y = make_gaussian(1000)
    >>> CCA(n_components=1).fit(X, Y).transform_y(Y).shape
    (1000, 1)
    """

    _name = "cca"
    _exact_reduction = True

    def __init__(
        self,
        n_components: int = 2,
        *,
        ridge: float | tuple[float, float] = 0.0,
        pca: Any = None,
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

    def _method(self, own: SimpleNamespace) -> CCAMethod:
        return CCAMethod(own.ridge)

    def _wide(self, own: SimpleNamespace, method: CCAMethod) -> Wide:
        spare = 4 + own.n_components // 4
        return Wide(method.ridges, own.n_components + spare, if_needed=True)


class PLCCA(NeighborEstimator):
    """Partially linear CCA: one view is mapped linearly, the other by kernel regression.

    Parameters
    ----------
    linear : {"x", "y"}
        The view that is mapped linearly. The other is searched for neighbours.
    ridge : float
        Added to the linear view's covariance, as a share of its directions' mean variance.

    Notes
    -----
    The other settings, the attributes and the methods are those of `NCCA`.

    Examples
    --------
    >>> from ncca_scale import PLCCA
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = PLCCA(n_components=1, linear="y").fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    """

    _name = "plcca"

    def __init__(
        self,
        n_components: int = 2,
        *,
        linear: str = "x",
        ridge: float = 0.0,
        n_neighbors: int | tuple[int, int] = 20,
        bandwidth: Any = 0.5,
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

    def _method(self, own: SimpleNamespace) -> PLCCAMethod:
        both, at = self._neighborhoods(own), VIEWS.index(own.linear)
        kernels = [None if v == at else kernel for v, kernel in enumerate(both.all_kernels)]
        return PLCCAMethod(replace(both, all_kernels=kernels), own.linear, own.ridge[at])

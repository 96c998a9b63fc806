"""The estimators in which one view, or each, is mapped linearly."""

from dataclasses import replace
from functools import partial
from typing import Any

from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.estimators.neighbor_settings import NeighborEstimator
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
    ) -> None:
        self.n_components = n_components
        self.ridge = ridge
        self.pca = pca
        self.standardize = standardize
        self.metric = metric
        self.read_options = read_options
        self.work_dir = work_dir
        self.verbose = verbose
        self.random_state = random_state
        self.normalize = normalize
        self.check = check
        self.missing = missing

    def _method(self) -> CCAMethod:
        return CCAMethod(settings.pair("ridge", self.ridge, partial(settings.number, zero=True)))

    def _wide(self, method: CCAMethod) -> Wide:
        spare = 4 + self.n_components // 4
        return Wide(method.ridges, self.n_components + spare, if_needed=True)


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
    ) -> None:
        self.n_components = n_components
        self.linear = linear
        self.ridge = ridge
        self.n_neighbors = n_neighbors
        self.bandwidth = bandwidth
        self.pca = pca
        self.search = search
        self.recall = recall
        self.extension = extension
        self.extension_neighbors = extension_neighbors
        self.extension_bandwidth = extension_bandwidth
        self.extension_ridge = extension_ridge
        self.standardize = standardize
        self.metric = metric
        self.read_options = read_options
        self.work_dir = work_dir
        self.verbose = verbose
        self.random_state = random_state
        self.normalize = normalize
        self.check = check
        self.missing = missing

    def _method(self) -> PLCCAMethod:
        linear, both = settings.one_of("linear", self.linear, VIEWS), self._neighborhoods()
        kernels = [None if v == linear else k for v, k in zip(VIEWS, both.all_kernels, strict=True)]
        ridge = settings.number("ridge", self.ridge, zero=True)
        return PLCCAMethod(replace(both, all_kernels=kernels), linear, ridge)

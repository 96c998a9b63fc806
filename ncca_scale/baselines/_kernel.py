"""The estimators of approximate kernel CCA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ncca_scale.baselines._feature_cca import feature_cca
from ncca_scale.baselines._pairs import Pairs, bucket_bytes, deal
from ncca_scale.errors import InputError
from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.fitting.checks import check_dimensions
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.methods.features import Features, fourier, linear, nystrom
from ncca_scale.methods.kernel_cca import task_bytes
from ncca_scale.runtime.plan import Problem
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions

_MAX_RANK = 100_000
_KERNELS = ("gaussian", "linear")


class _KernelCCA(TwoViewEstimator):
    def __init__(
        self,
        n_components: int = 2,
        *,
        rank: int | tuple[int, int] = 1000,
        bandwidth: float | tuple[float, float] = 1.0,
        ridge: float | tuple[float, float] = 1e-4,
        kernel: str | tuple[str, str] = "gaussian",
        pca: Any = "auto",
        standardize: bool | tuple[bool, bool] = False,
        metric: str | tuple[str, str] = "euclidean",
        read_options: ReadOptions | None = None,
        work_dir: PathLike | None = None,
        verbose: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.rank = rank
        self.bandwidth = bandwidth
        self.ridge = ridge
        self.kernel = kernel
        self.pca = pca
        self.standardize = standardize
        self.metric = metric
        self.read_options = read_options
        self.work_dir = work_dir
        self.verbose = verbose
        self.random_state = random_state

    def _method(self) -> "_KernelMethod":
        ranks = settings.pair("rank", self.rank, partial(settings.whole, highest=_MAX_RANK))
        kernels = settings.pair("kernel", self.kernel, partial(settings.one_of, choices=_KERNELS))
        for rank, kernel in zip(ranks, kernels, strict=True):
            if rank < self.n_components and kernel != "linear":
                raise InputError(
                    f"Too many components: n_components is {self.n_components}, but rank is "
                    f"{rank}. Ask for fewer, or raise the rank."
                )
        return _KernelMethod(
            [kernel if kernel == "linear" else self._name for kernel in kernels],
            ranks,
            settings.pair("bandwidth", self.bandwidth, settings.number),
            settings.pair("ridge", self.ridge, settings.number),
        )


class NKCCA(_KernelCCA):
    """Kernel CCA by the Nyström approximation. With ``rank`` at least the rows, it is exact.

    Time grows with rows × rank², and a worker's memory with rank².

    Parameters
    ----------
    rank : int or pair
        Training rows, drawn at random, whose kernel functions span the solution.
    bandwidth : float or pair
        Of the Gaussian kernel, in units of the reduced rows' root-mean-square length.
    ridge : float or pair
        A function's squared norm in the kernel's space, times this, is added to its variance.
    kernel : "gaussian", "linear" or pair

    Notes
    -----
    The other settings, the attributes and the methods are those of `NCCA`. The singular values
    are the regularised correlations; the components are scaled to variance 1.

    Examples
    --------
    >>> from ncca_scale.baselines import NKCCA
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = NKCCA(1, rank=200, bandwidth=0.3).fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    """

    _name = "nkcca"


class FKCCA(_KernelCCA):
    """Kernel CCA by random Fourier features.

    ``rank`` is the number of features. The other settings are those of `NKCCA`.

    Examples
    --------
    >>> from ncca_scale.baselines import FKCCA
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = FKCCA(1, rank=200, bandwidth=0.3).fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    """

    _name = "fkcca"


@dataclass(frozen=True)
class _KernelMethod:
    """Each view's features are of kind "linear", "nkcca" or "fkcca"."""

    kinds: Sequence[str]
    ranks: Sequence[int]
    bandwidths: Sequence[float]
    ridges: Sequence[float]

    def needs(self, problem: Problem) -> Problem:
        dims = [view.dims for view in problem.views]
        sizes = [(d, self._width(at, d, problem.n_rows)) for at, d in enumerate(dims)]
        return replace(problem, extra=(("features", task_bytes(sizes) + bucket_bytes(dims)),))

    def learn(self, fit: Fit) -> Learned:
        for at, (name, view) in enumerate(fit.views.items()):
            check_dimensions(fit.n_components, self._width(at, view.dims, fit.n_rows), name)
        pairs = deal(fit)
        views = enumerate(fit.views.values())
        sources = [partial(self._features, pairs, at, view.dims, fit.seed) for at, view in views]
        return feature_cca(fit, pairs, sources, self.ridges)

    def _width(self, at: int, dims: int, n_rows: int) -> int:
        rank = self.ranks[at]
        return {"linear": dims, "nkcca": min(rank, n_rows), "fkcca": rank}[self.kinds[at]]

    def _features(self, pairs: Pairs, at: int, dims: int, seed: int) -> Features:
        if self.kinds[at] == "nkcca":
            return nystrom(pairs.sample(at, self.ranks[at]), self.bandwidths[at])
        if self.kinds[at] == "fkcca":
            return fourier((dims, self.ranks[at]), self.bandwidths[at], (seed, at))
        return linear(dims)

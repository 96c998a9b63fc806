"""The estimators of approximate kernel CCA."""

from functools import partial
from types import SimpleNamespace
from typing import Any

from ncca_scale import settings
from ncca_scale.baselines._feature_cca import KernelMethod
from ncca_scale.errors import InputError
from ncca_scale.estimators.base import TwoViewEstimator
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
        normalize: Any = None,
        check: bool = True,
        missing: str | None = None,
        significance: bool = False,
        lags: Any = None,
        column_weights: Any = None,
    ) -> None:
        self._store(locals())

    def _method(self, own: SimpleNamespace) -> KernelMethod:
        ranks = settings.each("rank", own.rank, partial(settings.whole, highest=_MAX_RANK), 2)
        kernels = settings.each("kernel", own.kernel, partial(settings.one_of, choices=_KERNELS), 2)
        for rank, kernel in zip(ranks, kernels, strict=True):
            if rank < own.n_components and kernel != "linear":
                raise InputError(
                    f"Too many components: n_components is {own.n_components}, but rank is "
                    f"{rank}. Ask for fewer, or raise the rank."
                )
        return KernelMethod(
            [kernel if kernel == "linear" else self._name for kernel in kernels],
            ranks,
            settings.each("bandwidth", own.bandwidth, settings.number, 2),
            settings.each("ridge", own.ridge, settings.number, 2),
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

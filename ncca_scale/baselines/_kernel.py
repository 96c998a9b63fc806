"""The estimators of approximate kernel CCA."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ncca_scale.baselines._base import FeatureEstimator
from ncca_scale.baselines._feature_cca import FeatureSource, task_bytes
from ncca_scale.baselines._features import fourier, linear, nystrom
from ncca_scale.baselines._pairs import Pairs, bucket_bytes, deal
from ncca_scale.errors import InputError
from ncca_scale.estimators import settings
from ncca_scale.methods.base import LETTERS, FitContext, Learned
from ncca_scale.methods.cca import check_dimensions
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions

_MAX_RANK = 100_000


class _KernelCCA(FeatureEstimator):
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

    def _gaussian(self, fit: FitContext, pairs: Pairs, side: int) -> FeatureSource:
        """Return what makes one view's features for the Gaussian kernel."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        super()._check_settings()
        self._bandwidths()
        for rank, is_linear in zip(self._ranks(), self._linear(), strict=True):
            if rank < self.n_components and not is_linear:
                raise InputError(
                    f"Too many components: n_components is {self.n_components}, but rank is "
                    f"{rank}. Ask for fewer, or raise the rank."
                )

    def _ranks(self) -> tuple[int, int]:
        return settings.pair("rank", self.rank, partial(settings.whole, highest=_MAX_RANK))

    def _bandwidths(self) -> tuple[float, float]:
        return settings.pair("bandwidth", self.bandwidth, settings.number)

    def _linear(self) -> list[bool]:
        check = partial(settings.one_of, choices=("gaussian", "linear"))
        return [kernel == "linear" for kernel in settings.pair("kernel", self.kernel, check)]

    def _widths(self, n_rows: int, dims: Sequence[int]) -> list[int]:
        views = zip(self._linear(), dims, self._ranks(), strict=True)
        return [count if is_linear else rank for is_linear, count, rank in views]

    def _task_bytes(self, n_rows: int, dims: Sequence[int]) -> dict[str, int]:
        sizes = list(zip(dims, self._widths(n_rows, dims), strict=True))
        return {"features": task_bytes(sizes) + bucket_bytes(dims)}

    def _learn(self, fit: FitContext) -> Learned:
        dims = fit.x.dims, fit.y.dims
        widths = self._widths(fit.plan.problem.n_rows, dims)
        for letter, width in zip(LETTERS, widths, strict=True):
            check_dimensions(self.n_components, width, letter)
        pairs = deal(fit)
        sources = [
            partial(linear, dims[side]) if is_linear else self._gaussian(fit, pairs, side)
            for side, is_linear in enumerate(self._linear())
        ]
        return self._project(fit, pairs, sources)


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

    The other settings, the attributes and the methods are those of `NCCA`. The singular values
    are the regularised correlations; the components are scaled to variance 1.
    """

    _method = "nkcca"

    def _widths(self, n_rows: int, dims: Sequence[int]) -> list[int]:
        return [min(width, n_rows) for width in super()._widths(n_rows, dims)]

    def _gaussian(self, fit: FitContext, pairs: Pairs, side: int) -> FeatureSource:
        return partial(nystrom, pairs, side, self._ranks()[side], self._bandwidths()[side])


class FKCCA(_KernelCCA):
    """Kernel CCA by random Fourier features.

    ``rank`` is the number of features. The other settings are those of `NKCCA`.
    """

    _method = "fkcca"

    def _gaussian(self, fit: FitContext, pairs: Pairs, side: int) -> FeatureSource:
        shape = fit.view(LETTERS[side]).dims, self._ranks()[side]
        return partial(fourier, shape, self._bandwidths()[side], (fit.seed, side))

"""What every estimator shares before it is fitted: the common settings, the plan, and `fit`."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

from ncca_scale import storage
from ncca_scale.estimators import settings
from ncca_scale.estimators.fitted import Fitted
from ncca_scale.fitting.description import Arguments, Description, Method, Wide
from ncca_scale.fitting.run import plan_fit, run_fit
from ncca_scale.model import Model, read_model
from ncca_scale.reduce.pca import Reduction
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.runtime.resources import Resources

T = TypeVar("T")


class TwoViewEstimator(Fitted):
    """An estimator sets ``_name``, and turns its own settings into a `Method`, checking them.

    It also takes the settings that are annotated here and in `Fitted`.
    """

    _exact_reduction: ClassVar[bool] = False
    _block_rows: int | None = None
    """Overrides the plan's block size."""

    n_components: int
    pca: Any
    standardize: Any
    metric: Any
    random_state: Any
    normalize: Any = None
    check: bool = False

    def fit(
        self,
        X: Any,
        Y: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        align_to: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
        y: Any = None,
    ) -> Self:
        """Learn what two paired views share.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
            One row for each pair. scikit-learn may pass the second view as ``y``.
        groups : array or path, optional
            Each row's recording, subject or donor. A group is held out whole or not at all.
        confounds : array, data frame, path or column names, optional
            Numbers or categories, such as batch, site or age, whose effects are taken out first.
        align_to : fitted estimator or path, optional
            Rotate the result onto this model's coordinates.
        out : path or fsspec URL, optional
            Write the model straight there, which saves a copy of a large one.
        overwrite : bool
            Whether ``out`` may replace a model.
        """
        sources = self._sources(X, y if Y is None else Y)
        return self._fit(
            Arguments(sources, {}, model_of(align_to), out, overwrite, groups, confounds)
        )

    def _method(self) -> Method:
        raise NotImplementedError

    def _each(self, name: str, value: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
        """Return a setting's checked value for each view."""
        return settings.pair(name, value, check)

    def _wide(self, method: Any) -> Wide | None:
        return None

    def _for_scoring(self, method: Any) -> Method:
        """Return the method as the self-check runs it."""
        return method  # type: ignore[no-any-return]

    def _describe(self, seed: int | None = None) -> Description:
        """Check the settings, and return them as plain values."""
        count = settings.whole("n_components", self.n_components, highest=settings.MAX_COMPONENTS)
        metric = partial(settings.one_of, choices=("euclidean", "cosine"))
        reductions = [
            Reduction(dims, standardize, name == "cosine", self._exact_reduction)
            for dims, standardize, name in zip(
                self._each("pca", self.pca, settings.dimensions),
                self._each("standardize", self.standardize, settings.flag),
                self._each("metric", self.metric, metric),
                strict=True,
            )
        ]
        seed = settings.seed_of(self.random_state) if seed is None else seed
        used = settings.to_json(self.get_params() | {"random_state": seed})
        where = self._read_options, self.work_dir, self._block_rows
        method, kinds = (
            self._method(),
            self._each("normalize", self.normalize, settings.normalization),
        )
        check = self._for_scoring(method) if settings.flag("check", self.check) else None
        more = kinds, self._wide(method), check
        return Description(self._name, used, method, count, reductions, seed, *where, *more)

    def _check_settings(self) -> None:
        self._describe(seed=0)

    def _plan_for(self, X: Any, Y: Any, resources: Resources | None = None) -> Plan:
        return plan_fit(self._describe(seed=0), self._sources(X, Y), resources)

    def _fit(self, given: Arguments) -> Self:
        with listening(Bars() if self.verbose else None):
            return self._adopt(run_fit(self._describe(), given))._warn()


def model_of(source: Any) -> Model | None:
    """Return the model of a fitted estimator or of a path."""
    if source is None:
        return None
    return source._fitted() if isinstance(source, Fitted) else read_model(source)

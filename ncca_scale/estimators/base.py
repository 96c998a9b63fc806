"""What every estimator shares before it is fitted: the common settings, the plan, and `fit`."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.estimators import settings
from ncca_scale.estimators.fitted import Fitted
from ncca_scale.estimators.fitting import Order, fit_model
from ncca_scale.estimators.registry import load
from ncca_scale.methods.base import FitContext, Learned
from ncca_scale.reduce.pca import Reduction
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.plan import Plan, Problem, ViewShape, make_plan
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.runtime.resources import Resources
from ncca_scale.views import ReadOptions, View, open_pair


class TwoViewEstimator(Fitted):
    """A method sets ``_method``, and implements `_learn` and `_extension`.

    It takes the settings annotated here and in `Fitted`, and checks its own in `_check_settings`.
    One that searches for neighbours says so in `_problem`.
    """

    _exact_reduction: ClassVar[bool] = False
    _block_rows: int | None = None
    """Overrides the plan's block size."""

    n_components: int
    pca: Any
    standardize: Any
    metric: Any
    random_state: Any

    def fit(
        self,
        X: Any,
        Y: Any = None,
        *,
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
        align_to : fitted estimator or path, optional
            Rotate the result onto this model's coordinates.
        out : path or fsspec URL, optional
            Write the model straight there, which saves a copy of a large one.
        overwrite : bool
            Whether ``out`` may replace a model.
        """
        return self._fit(X, y if Y is None else Y, align_to, out, overwrite, {})

    def _learn(self, fit: FitContext) -> Learned:
        raise NotImplementedError

    def _check_settings(self) -> None:
        settings.whole("n_components", self.n_components, highest=settings.MAX_COMPONENTS)
        settings.pair("pca", self.pca, settings.dimensions)
        settings.pair("standardize", self.standardize, settings.flag)
        settings.pair(
            "metric", self.metric, partial(settings.one_of, choices=("euclidean", "cosine"))
        )
        if not isinstance(self._read_options, ReadOptions):
            raise InputError(f"read_options is {self.read_options!r}; use a ReadOptions, or None.")

    def _problem(self, views: Sequence[View]) -> Problem:
        return Problem(views[0].n_rows, self._shapes(views, (0, 0)), self.n_components)

    def _shapes(self, views: Sequence[View], n_neighbors: Sequence[int]) -> tuple[ViewShape, ...]:
        return tuple(
            ViewShape(
                v.n_columns,
                self._reduction(side, v).dims,
                min(k, v.n_rows),
                v.dtype.itemsize,
                v.read_overhead,
                v.density,
            )
            for side, (v, k) in enumerate(zip(views, n_neighbors, strict=True))
        )

    def _reduction(self, side: int, view: View) -> Reduction:
        dims = settings.pair("pca", self.pca, settings.dimensions)[side]
        return Reduction(
            int(min(dims, view.n_columns, view.n_rows)),
            settings.pair("standardize", self.standardize, settings.flag)[side],
            settings.pair("metric", self.metric, lambda _, value: value == "cosine")[side],
            self._exact_reduction,
        )

    def _checked_problem(self, views: Sequence[View]) -> Problem:
        n_rows = views[0].n_rows
        if self.n_components >= n_rows:
            raise InputError(
                f"Too many components: n_components is {self.n_components}, but {n_rows} "
                f"sample(s) allow at most {n_rows - 1}. Ask for fewer, or give more pairs."
            )
        if n_rows >= 2**31:
            raise InputError(
                f"There are {n_rows:,} pairs; the limit is {2**31 - 1:,}. Fit a sample."
            )
        return self._problem(views)

    def _plan_for(self, X: Any, Y: Any, resources: Resources | None = None) -> Plan:
        self._check_settings()
        with open_job(self.work_dir) as job:
            problem = self._checked_problem(open_pair(X, Y, job, self._read_options))
            return make_plan(problem, resources or job.runner.resources, self._block_rows)

    def _fit(
        self,
        X: Any,
        Y: Any,
        align_to: Any,
        out: storage.PathLike | None,
        overwrite: bool,
        unpaired: dict[str, Any],
    ) -> Self:
        check_paired(self, Y)
        if align_to is not None and not isinstance(align_to, Fitted):
            align_to = load(align_to)
        with listening(Bars() if self.verbose else None):
            self._adopt(fit_model(self, Order(X, Y, align_to, out, overwrite, unpaired)))
        for message in self.info_["warnings"]:
            warnings.warn(message, NCCAWarning, stacklevel=3)
        return self


def check_paired(estimator: Fitted, Y: Any) -> Any:
    if Y is None:
        raise InputError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            "Give both views."
        )
    return Y

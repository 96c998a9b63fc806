"""What every estimator shares before it is fitted: the common settings, the plan, and `fit`."""

from types import SimpleNamespace
from typing import Any, ClassVar, Self

from ncca_scale import settings, storage
from ncca_scale.estimators.fitted import Fitted
from ncca_scale.fitting.description import FitArguments, FitSpec, Method, Wide
from ncca_scale.fitting.graphs import Neighborhoods
from ncca_scale.model import Model, read_model
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.pipeline import plan_fit, run_fit
from ncca_scale.reduce.pca import Reduction
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.runtime.resources import Resources


class TwoViewEstimator(Fitted):
    """An estimator sets ``_name``, and turns its own settings into a `Method`, checking them.

    Every one takes the settings of the columns and the reduction, ``check``, ``significance`` and
    ``missing``.
    """

    _exact_reduction: ClassVar[bool] = False
    _block_rows: int | None = None
    """Overrides the plan's block size."""
    normalize: Any = None
    check: bool = False
    significance: bool = False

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
            FitArguments(sources, {}, model_of(align_to), out, overwrite, groups, confounds)
        )

    def _method(self, own: SimpleNamespace) -> Method:
        """``own`` are the `_checked` settings."""
        raise NotImplementedError

    def _wide(self, own: SimpleNamespace, method: Any) -> Wide | None:
        return None

    def _checked(self) -> SimpleNamespace:
        return settings.checked(self.get_params(), 2)

    def _describe(self, seed: int | None = None) -> FitSpec:
        """Check the settings, and return them as plain values."""
        own = self._checked()
        method, seed = (
            self._method(own),
            settings.seed_of(own.random_state) if seed is None else seed,
        )
        views = zip(own.pca, own.standardize, own.metric, strict=True)
        return FitSpec(
            name=self._name,
            settings=settings.to_json(self.get_params() | {"random_state": seed}),
            method=method,
            n_components=own.n_components,
            reductions=[Reduction(d, s, m == "cosine", self._exact_reduction) for d, s, m in views],
            seed=seed,
            read_options=self._read_options,
            work_dir=self.work_dir,
            block_rows=self._block_rows,
            normalize=own.normalize,
            wide=self._wide(own, method),
            check=own.check or own.significance,
            significance=own.significance,
            lags=own.lags,
            column_weights=own.column_weights,
        )

    def _check_settings(self) -> None:
        self._describe(seed=0)

    def _plan_for(self, X: Any, Y: Any, resources: Resources | None = None) -> Plan:
        return plan_fit(self._describe(seed=0), self._sources(X, Y), resources)

    def _fit(self, arguments: FitArguments) -> Self:
        with listening(Bars() if self.verbose else None):
            return self._adopt(run_fit(self._describe(), arguments))._warn()


class NeighborEstimator(TwoViewEstimator):
    """One that smooths over nearest neighbours."""

    _live_settings = tuple(settings.GROUPS["new rows"])

    def _neighborhoods(self, own: SimpleNamespace) -> Neighborhoods:
        return Neighborhoods([*map(Kernel, own.n_neighbors, own.bandwidth)], own.search, own.recall)


def model_of(source: Any) -> Model | None:
    """Return the model of a fitted estimator or of a path."""
    if source is None:
        return None
    return source._fitted() if isinstance(source, Fitted) else read_model(source)

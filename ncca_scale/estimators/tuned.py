"""The NCCA estimator that chooses its own settings."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from sklearn.model_selection import ParameterGrid

from ncca_scale import settings
from ncca_scale.errors import InputError
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.fitting.description import FitArguments, FitSpec, Method
from ncca_scale.pipeline import run_fit
from ncca_scale.runtime.progress import Bars, command_started, listening
from ncca_scale.storage import PathLike
from ncca_scale.tuning.candidates import TUNABLE, Candidate
from ncca_scale.tuning.scoring import Result, scorer_of
from ncca_scale.tuning.selection import Selection
from ncca_scale.views import ReadOptions

_OF_THE_SEARCH = "grid", "effort", "scoring", "time_limit"
_OF_THE_COLUMNS = "lags", "column_weights"
_SHAPING = "random_state", "metric", "search", "recall", "missing", "read_options"
"""The settings, besides those that are chosen, on which the model depends."""


class NCCACV(TwoViewEstimator):
    """The best model that it can find on held-out pairs, fitted on all the pairs.

    It tries normalisations, a linear map, a kernel map, and neighbours in each of their spaces.

    Parameters
    ----------
    n_components : int
    grid : dict of lists, optional
        Try every combination of these `NCCA` settings, and nothing else.
    effort : float
        Trades quality for time, roughly in proportion. 0.25 is a quick look.
    scoring : "correlation", "retrieval" or callable
        What to maximise: the total correlation; how high `match` ranks true partners; or
        ``scoring(f, g)``, a number from each view's embedding of some held-out pairs.
    time_limit : seconds, text such as "10m", or timedelta, optional
        For the whole fit. The search stops in time to fit the best so far.
    search, recall, metric, check, significance, missing, lags, column_weights
        As for `NCCA`; and so are ``read_options``, ``work_dir``, ``verbose`` and ``random_state``.

    Attributes
    ----------
    best_params_ : dict
        ``NCCA(n_components, **best_params_)`` fits the same model.
    best_score_ : float
        On the tuning folds, less what being the best of many adds by chance.
    best_estimator_ : NCCA
        What `load` returns for the saved model.
    cv_results_ : dict of lists
        ``params``, ``score``, and each setting that was varied, with one entry for each candidate.
        On large inputs ``n_rows`` tells those tried on a sample from those tried on all.
    info_ : dict
        ``info_["tuning"]`` says which family won, by how much, and what was left ``untried``.

    Notes
    -----
    The other attributes and the methods are those of `NCCA`.

    Examples
    --------
    >>> from ncca_scale import NCCACV
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = NCCACV(n_components=1, effort=0.25).fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    >>> model.predict(X[800:]).shape
    (200, 2)
    """

    _name = "ncca"
    n_components: int
    grid: Any
    effort: float
    scoring: Any
    random_state: Any

    def __init__(
        self,
        n_components: int = 10,
        *,
        grid: Mapping[str, Sequence[Any]] | None = None,
        search: str = "auto",
        recall: float = 0.95,
        metric: str | tuple[str, str] = "euclidean",
        read_options: ReadOptions | None = None,
        work_dir: PathLike | None = None,
        verbose: bool = False,
        random_state: Any = 0,
        effort: float = 1.0,
        check: bool = True,
        missing: str | None = None,
        significance: bool = False,
        scoring: Any = "correlation",
        time_limit: Any = None,
        lags: Any = None,
        column_weights: Any = None,
    ) -> None:
        self._store(locals())

    def _base(self, **shared: Any) -> NCCA:
        """Return the estimator whose settings are to be chosen."""
        return NCCA(**shared)

    def _fit(self, arguments: FitArguments) -> Self:
        started = command_started.get() or time.monotonic()
        shared = {name: v for name, v in self.get_params().items() if name not in _OF_THE_SEARCH}
        base = self._base(**shared | {"random_state": settings.seed_of(self.random_state)})
        base._block_rows = self._block_rows
        own = settings.checked({name: getattr(self, name) for name in _OF_THE_SEARCH}, 1)
        own.effort = settings.number("effort", self.effort, highest=100)
        by_correlation = self.scoring == "correlation"
        selection = Selection(
            base,
            self._listed(base),
            own.effort,
            scorer_of(self.scoring),
            by_correlation,
            own.time_limit,
            started,
        )
        # A job that is resumed has to choose as it did before.
        resumable = own.time_limit is None and not callable(self.scoring)
        tuning = [selection.listed, own.effort, self.scoring]
        arguments = replace(arguments, tuning=tuning, resumable=resumable)
        with listening(Bars() if self.verbose else None):
            self._adopt(run_fit(base._describe(), arguments, selection))._warn()
        usual = NCCA()
        given = {
            n: v for n in _SHAPING if not np.array_equal(v := getattr(base, n), getattr(usual, n))
        }
        given |= {n: v for n in _OF_THE_COLUMNS if (v := getattr(base, n)) is not None}
        self.best_params_, self.best_score_ = given | selection.best, selection.best_score
        self.cv_results_ = _table(selection.results)
        return self

    def _check_settings(self) -> None:
        """The grid is checked when the number of views is known."""
        settings.checked({n: getattr(self, n) for n in ("n_components", *_OF_THE_SEARCH)}, 1)
        scorer_of(self.scoring)

    def _fitted_spec(self) -> FitSpec:
        return self.best_estimator_._describe()

    def _method(self, own: SimpleNamespace) -> Method:
        """That of the winner."""
        return self.best_estimator_._describe(seed=0).method

    @property
    def best_estimator_(self) -> NCCA:
        restored = type(self._base())._restored(self._fitted())
        restored.set_params(work_dir=self.work_dir, verbose=self.verbose)
        return restored

    def _listed(self, base: NCCA) -> list[Candidate]:
        if self.grid is None:
            return []
        if not isinstance(self.grid, Mapping) or not self.grid or set(self.grid) - set(TUNABLE):
            raise InputError(
                f"grid is {self.grid!r}; use a dict of lists for some of {', '.join(TUNABLE)}."
            )
        try:
            candidates = list(ParameterGrid(dict(self.grid)))
        except (TypeError, ValueError) as error:
            raise InputError(f"Give grid a list of values for each setting. {error}") from None
        for each in candidates:
            copy.copy(base).set_params(**each)._check_settings()
        return candidates


def _table(results: Sequence[tuple[Result, int]]) -> dict[str, list[Any]]:
    defaults, tried = NCCA().get_params(), [each.candidate for each, _ in results]
    varied = [name for name in TUNABLE if any(name in each for each in tried)]
    sizes = [n_rows for _, n_rows in results]
    return {
        "params": tried,
        **{name: [each.get(name, defaults[name]) for each in tried] for name in varied},
        **({"n_rows": sizes} if len(set(sizes)) > 1 else {}),
        "score": [each.score.value for each, _ in results],
    }

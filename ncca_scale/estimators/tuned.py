"""The NCCA estimator that chooses its own settings."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

from sklearn.model_selection import ParameterGrid

from ncca_scale import settings
from ncca_scale.errors import InputError
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.fitting.description import FitArguments, Method
from ncca_scale.pipeline import run_fit
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.storage import PathLike
from ncca_scale.tuning.selection import Selection
from ncca_scale.tuning.tuner import TUNABLE, Candidate, Result
from ncca_scale.views import ReadOptions


class NCCACV(TwoViewEstimator):
    """The best model that it can find, by total correlation on held-out pairs, fitted on all.

    It tries normalisations, a linear map, a kernel map, and neighbours in each of their spaces.

    Parameters
    ----------
    n_components : int
    grid : dict of lists, optional
        Try every combination of these `NCCA` settings, and nothing else.
    effort : float
        Trades quality for time: the size of the sample that is searched, the folds, and the
        kernel's landmarks. 0.25 is a quick look.
    search, recall, metric, check, significance, missing
        As for `NCCA`; and so are ``read_options``, ``work_dir``, ``verbose`` and ``random_state``.

    Attributes
    ----------
    best_params_ : dict
        ``NCCA(n_components, **best_params_)`` fits the same model.
    best_score_ : float
        Held out, but chosen as the best of many, so a little optimistic.
    best_estimator_ : NCCA
        What `load` returns for the saved model.
    cv_results_ : dict of lists
        ``params``, ``score``, and each setting that was varied, with one entry for each candidate.
        On large inputs ``n_rows`` tells those tried on a sample from those tried on all.
    info_ : dict
        ``info_["tuning"]`` says which family of candidates won, and by how much.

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
    ) -> None:
        self._store(locals())

    def _base(self, **shared: Any) -> NCCA:
        """Return the estimator whose settings are to be chosen."""
        return NCCA(**shared)

    def _fit(self, arguments: FitArguments) -> Self:
        shared = {
            name: v for name, v in self.get_params().items() if name not in ("grid", "effort")
        }
        base = self._base(**shared | {"random_state": settings.seed_of(self.random_state)})
        base._block_rows = self._block_rows
        effort = settings.number("effort", self.effort, highest=100)
        selection = Selection(base, self._listed(base), effort)
        arguments = replace(arguments, tuning=[selection.listed, effort])
        with listening(Bars() if self.verbose else None):
            self._adopt(run_fit(base._describe(), arguments, selection))._warn()
        self.best_params_, self.best_score_ = selection.best.candidate, selection.best.score
        self.cv_results_ = _table(selection.results)
        return self

    def _check_settings(self) -> None:
        """The grid is checked when the number of views is known."""
        settings.checked({"n_components": self.n_components}, 1)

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
        "score": [each.score for each, _ in results],
    }

"""The NCCA estimator that chooses its own settings."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from sklearn.model_selection import ParameterGrid

from ncca_scale.embedding.smoother import Smoothing
from ncca_scale.errors import InputError
from ncca_scale.estimators import settings
from ncca_scale.estimators.fitted import Fitted
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.estimators.tuning import search
from ncca_scale.estimators.tuning.tuner import TUNABLE, Candidate, Tuner
from ncca_scale.fitting.description import Arguments
from ncca_scale.fitting.run import open_views, run_fit, workspace_key
from ncca_scale.model import check_destination
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class NCCACV(Fitted):
    """NCCA with settings chosen by total correlation on held-out pairs, then fitted on all.

    Parameters
    ----------
    n_components : int
    grid : dict of lists, optional
        Every combination of these `NCCA` settings is tried, with the others at their defaults.
        Without it, the scaling, space, dimensions, kernel and extension are searched in turn.
    search, recall, metric, read_options, work_dir, verbose, random_state
        As for `NCCA`.

    Attributes
    ----------
    best_params_ : dict
    best_score_ : float
        Held out, but chosen as the best of many, so a little optimistic.
    best_estimator_ : NCCA
        What `load` returns for the saved model.
    cv_results_ : dict of lists
        ``params``, ``score``, and each setting that was varied, with one entry for each candidate.

    The other attributes and the methods are those of `NCCA`.
    """

    _name = "ncca"
    _block_rows: int | None = None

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
    ) -> None:
        self.n_components = n_components
        self.grid = grid
        self.search = search
        self.recall = recall
        self.metric = metric
        self.read_options = read_options
        self.work_dir = work_dir
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        Y: Any = None,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
        y: Any = None,
    ) -> Self:
        """Choose the settings, then fit. The arguments are those of `NCCA.fit`."""
        given = Arguments(self._sources(X, y if Y is None else Y), out=out, overwrite=overwrite)
        shared = {name: value for name, value in self.get_params().items() if name != "grid"}
        base = NCCA(**shared).set_params(random_state=settings.seed_of(self.random_state))
        base._block_rows = self._block_rows
        wanted, listed = base._describe(), self._listed(base)
        if out is not None:
            check_destination(out, overwrite)
        key = workspace_key(wanted, given, listed)
        with listening(Bars() if self.verbose else None), open_job(self.work_dir, key) as job:
            views = open_views(job, wanted, given.sources)
            n_rows, widths = views["x"].n_rows, [view.n_columns for view in views.values()]
            needed = [_neighbors_needed(base, each) for each in listed]
            tuner = Tuner(job, views, base, max(needed or search.neighbor_counts(n_rows)))
            best = tuner.best_of(listed) if listed else search.search(tuner, n_rows, widths)
            results = [
                {"params": settings.to_json(each), "score": score} for each, score in tuner.results
            ]
            given.notes["tuning"] = {"results": results, "stages": job.stages}
            self._adopt(run_fit(base.set_params(**best)._describe(), given))._warn()
        self.best_params_, self.best_score_ = best, max(score for _, score in tuner.results)
        self.cv_results_ = _table(tuner.results)
        return self

    @property
    def best_estimator_(self) -> NCCA:
        restored = NCCA._restored(self._fitted())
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
            NCCA(**base.get_params() | each)._check_settings()
        return candidates


def _neighbors_needed(base: NCCA, candidate: Candidate) -> int:
    estimator = NCCA(**base.get_params() | candidate)
    used, kernels = estimator._describe().settings, estimator._neighborhoods().kernels(2**31)
    for_new = [Smoothing.of(used, at).kernel(kernel) for at, kernel in enumerate(kernels)]
    return max(kernel.n_neighbors for kernel in (*kernels, *for_new))


def _table(results: list[tuple[Candidate, float]]) -> dict[str, list[Any]]:
    defaults = NCCA().get_params()
    varied = [name for name in TUNABLE if any(name in each for each, _ in results)]
    return {
        "params": [each for each, _ in results],
        **{name: [each.get(name, defaults[name]) for each, _ in results] for name in varied},
        "score": [score for _, score in results],
    }

"""The estimators of any number of views."""

import re
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

from ncca_scale import settings
from ncca_scale.embedding.driver import open_samples
from ncca_scale.errors import InputError
from ncca_scale.estimators.base import TwoViewEstimator, model_of
from ncca_scale.estimators.ncca import NCCA
from ncca_scale.estimators.tuned import NCCACV
from ncca_scale.fitting.description import FitArguments, Views
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.methods.multiview import multiview
from ncca_scale.model import Model
from ncca_scale.runtime.job import Job
from ncca_scale.storage import PathLike

_NAME = re.compile(r"(?!(sample|operator|rotation)$)(?!.*sample$)[^\W_][\w-]*")
_MOST_VIEWS = 16


class _ManyViews(TwoViewEstimator):
    """Wherever two-view estimators take X and Y, these take the views as a list or by name."""

    _n_views: int | None = None

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: None = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        align_to: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> Self:
        """Learn what the views share. The other arguments are those of `NCCA.fit`.

        Parameters
        ----------
        X : list or dict
            The views; those of a list are called ``"0"``, ``"1"`` and so on. A sample lacks a view
            if its id is not there, or its row there is all NaN. It needs at least two.
        y : None
            For scikit-learn's sake.
        """
        inputs = FitArguments(
            self._sources(X, y), {}, model_of(align_to), out, overwrite, groups, confounds
        )
        return self._fit(replace(inputs, incomplete=True))

    def embedding(self, view: str | int) -> Any:
        """Return the embedding of a view's training rows: those of the samples that have it."""
        return self._embedding(view)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and return the samples' joint embedding."""
        fitted: Any = self.fit(X, y, **fit_params)
        return fitted.transform_joint(X, **{k: fit_params.get(k) for k in ("confounds", "groups")})

    def _checked(self) -> SimpleNamespace:
        values = self.get_params()
        return settings.checked(values, self._n_views or settings.implied_views(values))

    def _opened_samples(
        self, sources: Mapping[str, Any], job: Job, confounds: Any, groups: Any
    ) -> tuple[Views, Samples | None]:
        drivers = [*map(self._driver, sources)]
        views, present = open_samples(drivers, sources, job, self._read_options, confounds, groups)
        if present.all():
            return super()._opened_samples(sources, job, confounds, groups)
        samples = Samples.of(job, dict(zip(sources, views, strict=True)), present)
        return samples.views, samples

    def _adopt(self, model: Model) -> Self:
        self._n_views = len(model.info["views"])
        return super()._adopt(model)

    def _sources(self, X: Any, Y: Any) -> dict[str, Any]:
        sources = {str(name): rows for name, rows in _by_key(X, Y).items()}
        if not 2 <= len(sources) <= _MOST_VIEWS or any(v is None for v in sources.values()):
            raise InputError(f"Give from 2 to {_MOST_VIEWS} views, none of them None.")
        for name in (name for name in sources if not _NAME.fullmatch(name)):
            raise InputError(
                f"A view cannot be called {name!r}. Use letters, digits, _ and -, and none of "
                "sample, operator and rotation."
            )
        self._n_views = len(sources)
        return sources

    def _new_sources(self, X: Any, Y: Any, fewest: int = 2) -> dict[str, Any]:
        inputs, names = _by_key(X, Y), [*self._fitted().info["views"]]
        if not isinstance(X, Mapping) and len(inputs) != len(names):
            raise InputError(
                f"The model has {len(names)} views, and the list has {len(inputs)}. Put None for a "
                "view that is absent, or give them by name."
            )
        keys = inputs if isinstance(X, Mapping) else names
        named = {self._driver(k).view: rows for k, rows in zip(keys, inputs.values(), strict=True)}
        return self._at_least(fewest, {name: named.get(name) for name in names})


class MultiNCCA(_ManyViews, NCCA):  # type: ignore[misc]
    """NCCA of two or more views, which maximises the sum of the correlations of their pairs.

    The settings are those of `NCCA`, each one value or one for each view; S is always balanced
    and never assembled. The methods are too. Where those take ``X, Y``, give a list or a dict of
    views; where they take one view's rows, name it with ``view``.

    Examples
    --------
    >>> from ncca_scale import MultiNCCA
    >>> from ncca_scale.datasets import make_noisy_digits
    >>> X, Y, _ = make_noisy_digits(800)
    >>> views = {"top": X[:, :32], "bottom": X[:, 32:], "other": Y}
    >>> model = MultiNCCA(n_components=2).fit(views)
    >>> model.transform(Y[:5], view="other").shape
    (5, 2)
    """

    _name = "multincca"

    def _method(self, own: SimpleNamespace) -> NCCAMethod:
        method = super()._method(own)
        if method.assemble or not method.balance:
            raise InputError(
                "MultiNCCA always balances, and forms no S. Leave balance, operator and "
                "keep_operator as they are."
            )
        return replace(method, solver=multiview)


class MultiNCCACV(_ManyViews, NCCACV):
    """`NCCACV` for two or more views, by the mean total correlation of their pairs.

    Examples
    --------
    >>> from ncca_scale import MultiNCCACV
    >>> from ncca_scale.datasets import make_noisy_digits
    >>> X, Y, _ = make_noisy_digits(400)
    >>> model = MultiNCCACV(2, grid={"n_neighbors": [10, 20]}).fit([X[:, :32], X[:, 32:], Y])
    >>> model.transform(Y[:5], view=2).shape
    (5, 2)
    """

    _name = "multincca"

    def _base(self, **shared: Any) -> MultiNCCA:
        base = MultiNCCA(**shared)
        base._n_views = self._n_views
        return base


def _by_key(views: Any, second: Any) -> Mapping[Any, Any]:
    if second is not None or not isinstance(views, Mapping | list | tuple):
        raise InputError("Give the views as one list or dict, such as [X, Y, Z].")
    return views if isinstance(views, Mapping) else dict(enumerate(views))

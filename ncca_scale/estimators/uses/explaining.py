"""Whether the components are real, and which columns drive them."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ncca_scale import settings
from ncca_scale.embedding.explanation import (
    explaining_needs,
    importances,
    loadings_of_rows,
    training_loadings,
)
from ncca_scale.embedding.labels import by_column, with_limits
from ncca_scale.embedding.needs import Needs, sample_bytes
from ncca_scale.errors import InputError, ModelError
from ncca_scale.estimators.uses.holder import ModelHolder
from ncca_scale.fitting.description import FitSpec
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.validation.stability import Stability, stability
from ncca_scale.validation.summary import COLUMNS, method_note, why_no_summary

if TYPE_CHECKING:
    import pandas


class _NotLinearError(ModelError, AttributeError):
    """So that tools which list an estimator's attributes pass over its weights."""


class Explaining(ModelHolder):
    @property
    def x_weights_(self) -> Any:
        """Of a linear map: its embedding is ``(X - mean) @ x_weights_``, after any ``normalize``.

        They are labelled as `loadings` are.
        """
        return self._weights(0)

    @property
    def y_weights_(self) -> Any:
        """Like `x_weights_`, for view y."""
        return self._weights(1)

    def summary(self) -> "pandas.DataFrame":
        """Return how strong each component is on new pairs, and whether it is real.

        Returns
        -------
        pandas.DataFrame
            A row for each component, counting from 1. ``correlation`` is what to expect on new
            pairs, between ``low`` and ``high`` with 95% confidence. ``p_value`` is adjusted for the
            number of components, and for any search. ``repeats`` is the earlier component of which
            this one is a curve. ``attrs["note"]`` says how the figures were found, or why they are
            NaN.
        """
        import pandas

        if "summary" not in (info := self._fitted().info):
            raise ModelError(why_no_summary(info))
        index = pandas.RangeIndex(1, info["n_components"] + 1, name="component")
        table = pandas.DataFrame(
            {name: info["summary"][name] for name in COLUMNS}, index, dtype=float
        )
        table = table.astype({"repeats": "Int64"})
        table.attrs["note"] = method_note(info)
        return table

    def loadings(
        self,
        view: str | int = "x",
        rows: Any = None,
        *,
        confounds: Any = None,
        interval: float | None = None,
    ) -> Any:
        """Return each column's correlation with each component of its own view.

        If the fit had confounds, it is the partial correlation, given those.

        Parameters
        ----------
        view : str or int
        rows : array, data frame, sparse matrix or path, optional
            Rows of that view to measure on. By default up to 20,000 of the training rows.
        confounds : optional
            Those of ``rows``, if the fit had any.
        interval : float, optional
            A level, such as 0.95. The model is fitted again on 20 halves of its training rows.

        Returns
        -------
        pandas.DataFrame, or xarray for a view that was a field
            A row for each column, by its name, and a column for each component. A constant column
            has 0, and one that was empty in training NaN. With ``interval``, three such tables
            stand side by side: ``result["loading"]``, ``result["low"]`` and ``result["high"]``.
            With lags, the rows are indexed by ``lag`` first. A field's are on its grid.
        """
        driver, found = self._driver(view), self._loadings(view, rows, confounds, interval)
        if interval is None:
            return by_column(driver, found[0], "loading")
        return with_limits(driver, found)

    def _loadings(
        self, view: str | int, rows: Any = None, confounds: Any = None, interval: Any = None
    ) -> list[np.ndarray]:
        """Return them in the user's columns, followed by any limits."""
        driver = self._driver(view)
        if interval is not None:
            settings.number("interval", interval, highest=0.9999, also=", such as 0.95")
        if interval is not None and rows is not None:
            raise InputError(
                "An interval is for the training rows. Give rows or interval, not both."
            )
        if rows is None:
            measure = partial(training_loadings, driver.model, driver.view)
            values = driver.model.once(f"loadings/{driver.view}", measure)
        else:
            with (
                self._job_for([rows], explaining_needs(driver.model)) as job,
                job.stage("loadings"),
            ):
                opened = driver.open(rows, self._read_options, job, confounds, complete=True)
                values = loadings_of_rows(job, driver.chain(remote=job.is_remote), opened)
        found = [values]
        if interval is not None:
            spread = driver.model.once("stability", self._stability)
            found += spread.limits(driver.view, values, interval)
        return [driver.schema.put_back(each, 0) for each in found]

    def importance(
        self, X: Any, Y: Any = None, *, view: str | int = "x", confounds: Any = None
    ) -> Any:
        """Return the total correlation that is lost when each column is shuffled among the rows.

        It finds a column that acts only nonlinearly, which `loadings` misses. Columns that repeat
        each other share their importance. The result is labelled as `loadings` are.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
            Held-out pairs. Up to 2,000 of them are embedded, once for each column.
        view : str or int
            The view whose columns are shuffled.
        confounds : optional
            Those of these pairs, if the fit had any.
        """
        return by_column(self._driver(view), self._importance(X, Y, view, confounds), "importance")

    def _importance(self, X: Any, Y: Any, view: str | int, confounds: Any) -> np.ndarray:
        sources, driver = self._new_sources(X, Y), self._driver(view)
        if driver.view not in sources:
            raise InputError(f"Give the rows of view {driver.view}, whose columns are shuffled.")
        needs = explaining_needs(driver.model)
        with self._job_for(sources.values(), needs) as job, job.stage("importance"):
            drivers, views = self._paired(sources, job, confounds)
            chains = [each.chain(remote=job.is_remote) for each in drivers]
            values = importances(job, chains, views, [*sources].index(driver.view))
        return driver.schema.put_back(values)

    def _weights(self, view: int) -> Any:
        driver = self._driver(view)
        if (weights := driver.chain().weights) is None:
            raise _NotLinearError(
                f"View {driver.view} is not mapped linearly, so it has no weights. Use loadings."
            )
        return by_column(driver, driver.schema.put_back(weights, 0), "weight")

    def _stability(self) -> Stability:
        model = self._fitted()
        needs = Needs("explain", driver=3 * sample_bytes(model) + 4 * BATCH_BYTES)
        with self._job(in_process=True, needs=needs) as job, job.stage("loadings"):
            return stability(job, model, self._fitted_spec())

    def _fitted_spec(self) -> FitSpec:
        """Return what the model was fitted by, whatever the settings are now."""
        return self._restored(self._fitted())._describe()  # type: ignore[attr-defined, no-any-return]

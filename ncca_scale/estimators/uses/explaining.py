"""Which columns drive the components."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ncca_scale.embedding.explanation import (
    explaining_needs,
    importances,
    loadings_of_rows,
    training_loadings,
)
from ncca_scale.errors import InputError
from ncca_scale.estimators.uses.holder import ModelHolder
from ncca_scale.outputs import column_names

if TYPE_CHECKING:
    import pandas


class Explaining(ModelHolder):
    def loadings(
        self, view: str | int = "x", rows: Any = None, *, confounds: Any = None
    ) -> "pandas.DataFrame":
        """Return each column's correlation with each component of its own view.

        Parameters
        ----------
        view : str or int
        rows : array, data frame, sparse matrix or path, optional
            Rows of that view to measure on. By default up to 20,000 of the training rows.
        confounds : optional
            Those of ``rows``, if the fit had any.

        Returns
        -------
        pandas.DataFrame
            A row for each column, by its name, and a column for each component. A constant column
            has 0, and one that was empty in training NaN.
        """
        import pandas

        driver = self._driver(view)
        if rows is None:
            measure = partial(training_loadings, driver.model, driver.view)
            values = driver.model.once(f"loadings/{driver.view}", measure)
        else:
            with (
                self._job_for([rows], explaining_needs(driver.model)) as job,
                job.stage("loadings"),
            ):
                opened = driver.open(rows, self._read_options, job, confounds, complete=True)
                values = loadings_of_rows(job, driver.chain(remote=job.runner.remote), opened)
        names, components = driver.schema.result_columns, column_names(values.shape[1])
        return pandas.DataFrame(driver.schema.put_back(values, 0), names, components, copy=True)

    def importance(
        self, X: Any, Y: Any = None, *, view: str | int = "x", confounds: Any = None
    ) -> "pandas.Series":
        """Return the total correlation that is lost when each column is shuffled among the rows.

        It finds a column that acts only nonlinearly, which `loadings` misses. Columns that repeat
        each other share their importance.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
            Held-out pairs. Up to 2,000 of them are embedded, once for each column.
        view : str or int
            The view whose columns are shuffled.
        confounds : optional
            Those of these pairs, if the fit had any.
        """
        import pandas

        sources, driver = self._new_sources(X, Y), self._driver(view)
        if driver.view not in sources:
            raise InputError(f"Give the rows of view {driver.view}, whose columns are shuffled.")
        needs = explaining_needs(driver.model)
        with self._job_for(sources.values(), needs) as job, job.stage("importance"):
            drivers, views = self._paired(sources, job, confounds)
            chains = [each.chain(remote=job.runner.remote) for each in drivers]
            values = importances(job, chains, views, [*sources].index(driver.view))
        schema = driver.schema
        return pandas.Series(schema.put_back(values), schema.result_columns, name="importance")

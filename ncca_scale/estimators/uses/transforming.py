"""Embedding new rows, and judging them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.drift import drift
from ncca_scale.embedding.driver import Making, embedded_moments, in_windows
from ncca_scale.embedding.labels import by_sample, gets_labels
from ncca_scale.embedding.needs import Needs
from ncca_scale.errors import ModelError
from ncca_scale.estimators.uses.holder import ModelHolder
from ncca_scale.methods.cca import paired_correlations
from ncca_scale.outputs import check_output, column_names
from ncca_scale.outputs.labelled import components
from ncca_scale.runtime.job import Job
from ncca_scale.views import View, open_new, subset
from ncca_scale.views.locations import is_path


class _NoRowsError(ModelError, AttributeError):
    """So that tools which list an estimator's attributes pass over these."""


class Transforming(ModelHolder):
    @property
    def embedding_x_(self) -> Any:
        """The embedding of view x's training rows: a dask array if the model is in a store."""
        return self._embedding(0)

    @property
    def embedding_y_(self) -> Any:
        """The embedding of view y's training rows: a dask array if the model is in a store."""
        return self._embedding(1)

    def transform_y(self, Y: Any, *, confounds: Any = None, groups: Any = None) -> Any:
        """Embed rows of view y, as float32. Chunked input gives a lazy dask array."""
        return self._embedded(Y, "y", confounds, groups)

    def transform_to(
        self,
        source: Any,
        out: storage.PathLike,
        *,
        view: str | int = "x",
        overwrite: bool = False,
        confounds: Any = None,
        groups: Any = None,
    ) -> None:
        """Embed rows of one view into a .zarr, .npy, .nc, .parquet or .csv file, with their ids."""
        self._to_file(source, view, out, overwrite, None, confounds, groups)

    def correlations(
        self, X: Any, Y: Any = None, *, confounds: Any = None, groups: Any = None
    ) -> np.ndarray:
        """Return each component's correlation between the two views, on these pairs.

        With more views, it is the mean over their pairs.
        """
        sources = self._new_sources(X, Y)
        with self._job_for(sources.values()) as job:
            drivers, views = self._paired(sources, job, confounds, groups)
            chains = [driver.chain(remote=job.is_remote) for driver in drivers]
            with job.stage("score"):
                return paired_correlations(embedded_moments(job, chains, views), len(views))

    def score(
        self, X: Any, Y: Any = None, *, y: Any = None, confounds: Any = None, groups: Any = None
    ) -> float:
        """Return the sum of `correlations`. scikit-learn may pass the second view as ``y``."""
        Y = y if Y is None else Y
        return float(self.correlations(X, Y, confounds=confounds, groups=groups).sum())

    def drift(self, source: Any, view: str | int = "x", *, confounds: Any = None) -> float:
        """Return the rows' distance to the training rows, over the training rows' own: about 1."""
        driver = self._driver(view)
        with self._job_for([source]) as job:
            rows = driver.open(source, self._read_options, job, confounds, complete=True)
            return drift(job, driver.model, driver.view, rows, 0, rows.n_rows)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the embedding's columns."""
        info = self._fitted().info
        if input_features is not None:
            self._driver("x").check("input_features", len(input_features), list(input_features))
        return np.array(column_names(info["n_components"]), object)

    def _embedded(self, source: Any, view: str | int, confounds: Any, groups: Any) -> Any:
        driver, options = self._driver(view), self._read_options
        values = driver.to_array(source, options, None, confounds, groups)
        if not gets_labels(driver, source):
            return values
        return by_sample(values, [components(values.shape[1])], driver, source, options)

    def _embedding(self, view: str | int) -> Any:
        driver = self._driver(view)
        if "compacted" in driver.model.info:
            raise _NoRowsError(
                "A small model holds no training rows. Use transform on rows of yours."
            )
        return driver.model.arrays.lazily(f"{driver.view}/embedding")

    def _to_file(
        self,
        source: Any,
        view: str | int,
        out: storage.PathLike,
        overwrite: bool,
        making: Making | None,
        confounds: Any,
        groups: Any,
        needs: Needs | None = None,
    ) -> None:
        driver, inputs = self._driver(view), paths_among([source, confounds, groups])
        check_output(out, overwrite, inputs)
        with self._job(needs=needs) as job:
            rows = driver.open(source, self._read_options, job, confounds, groups)
            driver.to_file(rows, out, job, making, overwrite=overwrite, inputs=inputs)

    def _drift(
        self, opened: View, source: Any, view: str, job: Job, span: tuple[int, int]
    ) -> float:
        if self._read_options.missing == "drop":  # Leaving rows out would shift the span.
            rows = self._batch(
                subset(opened, partial(_within, *span)), source, view, job, complete=True
            )
            span = 0, rows.n_rows
        else:
            rows = self._batch(opened, source, view, job, span=span)
        return drift(job, self._fitted(), view, rows, *span)

    def _batch(self, opened: View, source: Any, view: str, job: Job, **how: Any) -> View:
        driver, options = self._driver(view), self._read_options
        rows = open_new(opened, driver.name, driver.schema, options, job, **how)
        windows = in_windows([rows], [source], None, options, job)
        return driver.confounded(windows, [source], None, options, job)[0]


def paths_among(sources: Iterable[Any]) -> list[storage.PathLike]:
    """Return the inputs that an output must keep clear of."""
    return list(filter(is_path, sources))


def _within(start: int, stop: int, rows: np.ndarray) -> np.ndarray:
    return (start <= rows) & (rows < stop)

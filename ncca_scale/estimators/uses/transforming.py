"""Embedding new rows, and judging them."""

from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.drift import drift
from ncca_scale.embedding.driver import Making, embedded_moments
from ncca_scale.estimators.uses.holder import VIEWS, ModelHolder
from ncca_scale.methods.cca import paired_correlations
from ncca_scale.outputs import check_output, column_names
from ncca_scale.runtime.job import Job
from ncca_scale.views import View, subset
from ncca_scale.views.locations import is_path


class Transforming(ModelHolder):
    @property
    def embedding_x_(self) -> Any:
        """The embedding of view x's training rows: a dask array if the model is in a store."""
        return self._fitted().arrays.lazily("x/embedding")

    @property
    def embedding_y_(self) -> Any:
        """The embedding of view y's training rows: a dask array if the model is in a store."""
        return self._fitted().arrays.lazily("y/embedding")

    def transform_y(self, Y: Any) -> Any:
        """Embed rows of view y, as float32. Chunked input gives a lazy dask array."""
        return self._driver("y").to_array(Y, self._read_options)

    def transform_to(
        self, source: Any, out: storage.PathLike, *, view: str = "x", overwrite: bool = False
    ) -> None:
        """Embed rows of one view into a .zarr, .npy, .parquet or .csv file, with their ids."""
        self._to_file(source, view, out, overwrite)

    def correlations(self, X: Any, Y: Any) -> np.ndarray:
        """Return each component's correlation between the two views, on these pairs."""
        with self._job_for([X, Y]) as job:
            drivers, views = self._paired(dict(zip(VIEWS, (X, Y), strict=True)), job)
            mappers = [driver.mapper(remote=job.runner.remote) for driver in drivers]
            with job.stage("score"):
                return paired_correlations(embedded_moments(job, mappers, views))

    def score(self, X: Any, Y: Any = None, *, y: Any = None) -> float:
        """Return the sum of `correlations`. scikit-learn may pass the second view as ``y``."""
        return float(self.correlations(X, y if Y is None else Y).sum())

    def drift(self, source: Any, view: str = "x") -> float:
        """Return the rows' distance to the training rows, over the training rows' own: about 1."""
        driver = self._driver(view)
        with self._job_for([source]) as job:
            return self._drift(
                driver.open(source, self._read_options, job, complete=True), view, job
            )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the embedding's columns."""
        info = self._fitted().info
        if input_features is not None:
            self._driver("x").check("input_features", len(input_features), list(input_features))
        return np.array(column_names(info["n_components"]), object)

    def _to_file(
        self,
        source: Any,
        view: str,
        out: storage.PathLike,
        overwrite: bool,
        making: Making | None = None,
    ) -> None:
        driver, inputs = self._driver(view), list(filter(is_path, [source]))
        check_output(out, overwrite, inputs)
        with self._job() as job:
            rows = driver.open(source, self._read_options, job)
            driver.to_file(rows, out, job, making, overwrite=overwrite, inputs=inputs)

    def _write(
        self, source: View, view: str, out: storage.PathLike, job: Job, **options: Any
    ) -> None:
        driver = self._driver(view)
        rows = driver.open(source, self._read_options, job, span=options.get("rows"))
        driver.to_file(rows, out, job, **options)

    def _drift(
        self, source: View, view: str, job: Job, rows: tuple[int, int] | None = None
    ) -> float:
        driver, options = self._driver(view), self._read_options
        if rows and options.missing == "drop":  # Leaving rows out would shift the span.
            source, rows = subset(source, partial(_within, *rows)), None
        if source.schema is not driver.schema:
            source = driver.open(source, options, job, span=rows, complete=True)
        reference = self._model.arrays.read(f"{driver.view}/reference")
        return drift(job, driver.mapper().reducer, reference, source, *(rows or (0, source.n_rows)))


def _within(start: int, stop: int, rows: np.ndarray) -> np.ndarray:
    return (start <= rows) & (rows < stop)
